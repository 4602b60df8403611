"""M, the mean of the A_kᴴ A_k: it preconditions the steps and whitens back-projections."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, real_type

#: A diagonal entry or an eigenvalue below this share of the largest, or of the mean, is unmeasured.
#: Leaving such directions alone keeps the basis bounded.
_UNMEASURED, _HIDDEN = 1e-20, 2e-3
#: For coloured matrices with up to this many columns, M is used in full.
MOST_COLUMNS = 1024


@dataclass(frozen=True)
class Metric:
    """Acts on rows from the right."""

    diagonal: Array
    weights: Array  # one over its root, or 0 where nothing is measured
    root: Array | None = None  # M^(−1/2) in full, on the directions that are measured
    hidden: int = 0  # the other directions
    noise_gain: float = 1.0  # the mean eigenvalue of M times that of its inverse

    @classmethod
    def of(cls, diagonal: Array, full: Array | None, dtype: np.dtype) -> "Metric":
        measured = diagonal > _UNMEASURED * diagonal.max()
        inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=measured)
        weights = np.sqrt(inverse).astype(real_type(dtype))
        if full is None or not measured.any():
            gain = diagonal[measured].mean() * inverse[measured].mean() if measured.any() else 1
            return cls(diagonal, weights, noise_gain=float(gain))
        # Scaled to a unit diagonal first, so that a weak column does not count as hidden.
        values, vectors = np.linalg.eigh(full * weights * weights[:, None])
        kept = values > _HIDDEN
        root = (
            weights[:, None]
            * (vectors[:, kept] / np.sqrt(values[kept]))
            @ vectors[:, kept].conj().T
        )
        gain = diagonal.mean() * np.sum(np.abs(root) ** 2) / np.count_nonzero(kept)
        hidden = np.count_nonzero(measured) - np.count_nonzero(kept)
        return cls(diagonal, weights, root.astype(dtype), int(hidden), float(gain))

    def whiten(self, back: Array) -> Array:
        """Back-projections, so that those of noise are white."""
        return back * self.weights if self.root is None else back @ self.root

    def unwhiten(self, rows: Array) -> Array:
        """Directions in the frames, from directions in whitened back-projections."""
        return rows * self.weights if self.root is None else rows @ self.root.conj().T

    def solve(self, back: Array) -> Array:
        """``back @ M⁻¹``."""
        return back * self.weights**2 if self.root is None else self.unwhiten(self.whiten(back))
