"""Entries that are outliers in most frames, because the basis is wrong there.

The sparse parts then make up for the basis, the residual is zero, and no gradient mends it. A
robust regression of those entries on the b_k moves the common part to where it belongs.
"""

import numpy as np

from ..._arrays import Array
from ...parallel._runner import Runner
from .block import Block

_ROUNDS = 8


def crowded_entries(runner: Runner, q: int, r: int) -> Array:
    """The most crowded entries, few enough that their Gram matrices are no larger than a basis."""
    counts = runner.total(Block.entry_counts)
    entries = np.flatnonzero(counts > max(0.4 * q, r + 2))
    return np.sort(entries[np.argsort(-counts[entries], kind="stable")[: len(counts) // r]])


def common_part(runner: Runner, entries: Array, q: int, r: int, floor: float) -> Array:
    """What to add to the basis at `entries`; zero where the frames would be no sparser for it."""
    shift, scale = np.zeros((r, len(entries))), np.full(len(entries), np.inf)
    for turn in range(_ROUNDS + 1):
        sums = runner.total(Block.regress, entries, shift, scale, floor)
        # Outliers hardly move a geometric mean, so the weights narrow fast.
        scale = np.exp(sums.log_misfit / q)
        if not turn:
            start = scale
        if turn < _ROUNDS:
            diagonal = np.einsum("eii->ei", sums.gram)
            diagonal += 1e-12 * diagonal + 1e-290
            shift = shift + np.linalg.solve(sums.gram, sums.along[..., None])[..., 0].T
    return shift * (scale < 0.7 * start)
