"""How strongly matrix-free operators measure."""

from functools import lru_cache

import numpy as np

from ..._arrays import Array, squared_norms
from ...operators import MeasurementOperator


@lru_cache(maxsize=4)
def signs(size: int) -> Array:
    """A fixed vector of random signs."""
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), size)


def mean_gains(operators: MeasurementOperator, n: int, dtype: np.dtype) -> Array:
    """The mean squared norm of the n columns of each A_k, from its answer to random signs."""
    probe = signs(operators.shape[2]).astype(dtype)[None]
    return squared_norms(operators.project(np.arange(len(operators)), probe)[:, 0]) / n
