"""The kinds of frame."""

from ..common.task import Task
from .greedy.rules import Greedy
from .kind import Kind
from .thresholding.rules import Thresholding

#: The first that suits a task is used.
KINDS: list[type[Kind]] = [Greedy, Thresholding]


def kind_for(task: Task) -> type[Kind]:
    return next(kind for kind in KINDS if kind.suits(task))
