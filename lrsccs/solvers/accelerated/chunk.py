"""A few consecutive frames, in the form that blocks work on."""

import numpy as np

from ..._arrays import Array, for_kernels, is_mapped, squared_norms
from ...operators._measurements import Measurements
from ...operators._system import Maps, System
from ..common.holdout import HoldOut
from ..common.task import signs


class Chunk:
    """Frames `at` of a block. Those of a memory-mapped file are read again at every use."""

    def __init__(self, data: Measurements, at: slice, first: int, unit: float) -> None:
        self.at, self._first, self._unit = at, first + at.start, unit
        self._system = System(data[at])
        self.keeps = not is_mapped(data.Y)
        self._loaded: tuple[Array, Maps] | None = None

    def load(self) -> tuple[Array, Maps]:
        """Y, in units that keep its squares in range, and its operators. Do not write to Y."""
        if self._loaded is not None:
            return self._loaded
        Y, A = self._system.standard()
        loaded = for_kernels(Y if self._unit == 1 else Y / self._unit, Y.dtype), A
        if self.keeps:
            self._loaded = loaded
        return loaded

    @property
    def maps(self) -> Maps:
        return self.load()[1]

    def held(self, holdout: HoldOut | None) -> tuple[Array, Array]:
        """Rows and positions of the held-out measurements."""
        if holdout is None:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        return holdout.places(self._first, self.maps.counts)

    def gains(self) -> Array:
        """The mean squared norm of each A_k's columns, from its answer to random signs."""
        Y, A = self.load()
        probe = signs(A.inner.shape[2]).astype(Y.dtype)[None]
        return squared_norms(A.inner.project(probe)[:, 0]) / A.shape[2]
