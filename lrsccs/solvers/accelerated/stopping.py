"""When progress is slow, and when it has ended."""

from abc import ABC, abstractmethod

import numpy as np

from ..common.task import Task
from .messages import Search, Sums

#: A level this many times the lowest is an overshoot, which the next steps may mend. So many in a
#: row are forgiven.
_SETBACK, _FORGIVEN = 1.05, 3


class StoppingRule(ABC):
    """Follows the level of the residual from visit to visit."""

    def __init__(self, task: Task) -> None:
        self.task, self._setbacks = task, 0
        self.restart()

    def restart(self, keeps_search: bool = False) -> None:
        """The problem has changed. With `keeps_search`, not so much that outliers would."""
        self._lowest = np.inf
        #: The share of the lowest level so far that is left, or 0 if it is too early to say.
        self.ratio = 0.0
        self.is_stalled = False
        #: For the next visit.
        self.search = Search.ROUTINE

    def note(self, sums: Sums) -> None:
        """Take in a visit."""
        ratio = self._ratio(sums)
        self._lowest = min(self._lowest, sums.level)
        self._setbacks = self._setbacks + 1 if ratio > _SETBACK else 0
        self.ratio = 0.0 if 0 < self._setbacks <= _FORGIVEN else ratio
        self.is_stalled = self.ratio > 1 - self.least_gain

    @property
    def is_finished(self) -> bool:
        """Whether more visits would gain nothing."""
        return self.is_stalled

    @property
    @abstractmethod
    def is_slow(self) -> bool:
        """Whether it is time to ask if the rank is right."""

    @property
    @abstractmethod
    def least_gain(self) -> float:
        """The share of the level that a visit must remove, or the fit has stalled."""

    def _ratio(self, sums: Sums) -> float:
        return sums.level / self._lowest if self._lowest else 1.0
