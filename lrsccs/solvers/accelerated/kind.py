"""What the outer loop leaves to the kind of frame."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ...parallel._runner import Runner
from ..common.task import Layout, Task
from .block import Block
from .rank import RankRule
from .steps import StepRule
from .stopping import StoppingRule


class Kind(ABC):
    """A way to find the s_k, with the rules that suit it. `kinds.py` chooses one for a task."""

    block: ClassVar[type[Block]]
    stopping: ClassVar[type[StoppingRule]]
    rank: ClassVar[type[RankRule]]
    #: Whether strong components must be in the basis before any sparse entry is looked for.
    starts_without_outliers: ClassVar[bool]
    #: Whether frames with large b_k count less while the rank is sought. That converges faster,
    #: but fits noise worse.
    evens_leverage: ClassVar[bool]
    #: For streams, as in `Method`.
    is_cheap: ClassVar[bool]
    fits_batches_alone: ClassVar[bool]

    @staticmethod
    @abstractmethod
    def suits(task: Task) -> bool: ...

    @staticmethod
    def most_subsets(layout: Layout) -> int:
        """How many ordered subsets are worth their overhead, if the block heeds `Plan.subset`."""
        return 1

    @staticmethod
    @abstractmethod
    def steps(runner: Runner) -> StepRule: ...
