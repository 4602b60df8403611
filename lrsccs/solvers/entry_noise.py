"""In robust PCA, how much noisier than its frame each entry is: at least 1, and often just that."""

import numpy as np

from .._arrays import Array, real_type
from ..parallel._runner import Runner
from .pointwise_block import SPREAD_MEAN
from .task import Layout


def noise_from_sizes(runner: Runner, layout: Layout) -> Array | None:
    """A first guess. The outliers of a column in large units would otherwise become components."""
    logs, counts = runner.total("log_sizes")
    if not counts.any():
        return None
    sizes = np.exp(logs / np.maximum(counts, 1)) * (counts > 0)
    return _bounded(sizes / (1.5 * np.median(sizes[counts > 0])), layout)


def revise_noise(
    noise: Array | None, spread: Array, observed: Array, layout: Layout
) -> tuple[Array, bool]:
    """Follow `Sums.entry_spread`. Also tells whether an entry was an outlier in most frames."""
    # A few frames say little about an entry, so the ratio is drawn towards 1.
    ratio = 1 + spread / (SPREAD_MEAN * (observed + 1)).astype(spread.dtype)
    stuck = ratio > 1.25
    factor = np.where(stuck, 8, np.where(ratio > 1, ratio**4, ratio**1.5))
    return _bounded(factor if noise is None else noise * factor, layout), bool(stuck.any())


def _bounded(noise: Array, layout: Layout) -> Array:
    return np.clip(noise, 1, 1 / layout.eps).astype(real_type(layout.dtype))
