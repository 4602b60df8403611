"""A few consecutive frames, in the form that solvers work on."""

import numpy as np

from ..._arrays import Array, for_kernels, is_mapped
from ...operators import MeasurementOperator
from ...operators._measurements import Measurements


def row_hashes(indices: Array, seed: int) -> Array:
    """Random integers below 2³¹ that do not depend on how the frames are shared out."""
    mixed = indices.astype(np.uint64) + np.uint64(seed % 2**32 << 32)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(factor)
    return (mixed >> np.uint64(33)).astype(np.int64)


class Chunk:
    """Measurements that are real exactly when the frames are, and which of them are held out.

    Those of a memory-mapped file are read again at every use instead of being kept.
    """

    def __init__(self, data: Measurements, first: int, unit: float, seed: int) -> None:
        self.data, self._unit = data, unit
        self.keeps = not is_mapped(data.Y)
        self._loaded: tuple[Array, MeasurementOperator] | None = None
        self._phases = row_hashes(np.arange(first, first + len(data)), seed)

    def __len__(self) -> int:
        return len(self.data)

    def load(self) -> tuple[Array, MeasurementOperator]:
        """Y, in units that keep its squares in range, and its operators. Do not write to Y."""
        if self._loaded is not None:
            return self._loaded
        Y, operators = self.data.operators._standardize(self.data._rows())
        loaded = for_kernels(Y if self._unit == 1 else Y / self._unit, Y.dtype), operators
        if self.keeps:
            self._loaded = loaded
        return loaded

    def held(self, counts: Array, stride: int) -> tuple[Array, Array]:
        """Frames and positions of the held-out measurements: every `stride`-th, none for 0."""
        if not stride:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        places = (self._phases % stride)[:, None] + np.arange(0, counts.max(), stride)
        exists = places < counts[:, None]
        return np.nonzero(exists)[0], places[exists]
