"""Let a basis drift with the frames, at almost no cost beyond encoding them."""

import numpy as np

from .._arrays import Array
from .messages import Sums
from .spectrum import orthonormal
from .steps import precondition
from .task import Layout


class Tracker:
    """Recursive least squares, with the Hessian taken as Bᴴ B times the diagonal of Σ A_kᴴ A_k."""

    def __init__(self, basis: Array, coefficients: Array, frames: float) -> None:
        """`basis` counts for as much as `frames` frames with such `coefficients`."""
        self.basis, self._frames = basis, frames
        B = coefficients.astype(np.result_type(coefficients, float))
        self._gram = B.conj().T @ B * (frames / len(B))
        self._diagonal: Array | None = None

    def update(self, sums: Sums, diagonal: Array, layout: Layout, decay: float) -> None:
        """Take in a batch that was fitted on `basis`, with its mean `diagonal`."""
        if not len(self.basis):
            return
        q, kept = layout.q, decay**layout.q
        if self._diagonal is None:
            self._diagonal = np.full(len(diagonal), self._frames * diagonal.mean(), diagonal.dtype)
        self._diagonal = kept * self._diagonal + q * diagonal
        self._frames = kept * self._frames + q
        gram = sums.gram * layout.unit**2
        self._gram = kept * self._gram + gram
        # Few frames measure an entry once or not at all, where the Hessian assumes the average.
        caution = max(layout.n / max(layout.measurements, 1) - 1, 0)
        tiny = np.finfo(diagonal.dtype).tiny ** 0.5
        step = precondition(
            (self._gram + caution * gram) / (layout.unit**2 * self._frames),
            1 / (self._diagonal + tiny),
            sums.descent,
        )
        self.basis, change = orthonormal(self.basis + layout.transform.adjoint(step))
        self._gram = change.conj().T @ self._gram @ change
