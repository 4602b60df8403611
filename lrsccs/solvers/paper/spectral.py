"""The spectral start, and the paper's rule for the rank."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array

_SPARE = 10  # extra vectors in the power method, which widen the gap that sets its rate
_MAX_STEPS = 300


def energy_window(shape: tuple[int, int, int]) -> int:
    """How many singular values the energy rule looks at: min(q, m, n) / 10."""
    return max(min(shape) // 10, 1)


def energy_rank(squared_singular_values: Array, threshold: float) -> int:
    """The fewest of these values, largest first, that hold the share `threshold` of their sum."""
    energy = np.cumsum(squared_singular_values, dtype=np.float64)
    return min(int(np.searchsorted(energy, threshold * energy[-1])) + 1, len(energy))


def top_singular_vectors(
    gram: Callable[[Array], Array], count: int, n: int, dtype: np.dtype, seed: int
) -> tuple[Array, Array]:
    """The leading singular vectors of L_0 as rows, and their squared singular values.

    This is the block power method, so L_0 stays with the blocks that made it.
    """
    V = np.random.default_rng(seed).standard_normal((min(count + _SPARE, n), n))
    W = V.astype(np.result_type(dtype, np.float64))
    for _ in range(_MAX_STEPS):
        V = np.linalg.qr(W.T)[0].T
        W = gram(V)
        if not np.isfinite(W).all():
            raise ValueError("The operators give NaN or infinity. Check their entries.")
        squares, vectors = np.linalg.eigh(W @ V.conj().T)
        squares, rotation = squares[::-1][:count], vectors[:, ::-1].conj().T
        V, W = rotation[:count] @ V, rotation @ W
        if np.abs(W[:count] - squares[:, None] * V).max(initial=0) <= 1e-8 * squares.max(initial=0):
            break
    return V.astype(dtype, order="C"), np.maximum(squares, 0)
