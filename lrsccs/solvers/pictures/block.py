"""The part of the MRI solver that a block of frames does on its own."""

import numpy as np
from scipy import sparse

from ..._arrays import Array, runs, squared_norms
from ...operators._measurements import Measurements
from ...operators._system import System
from ..common.holdout import HoldOut
from ..common.solution import FrameFits, relative
from .priors import Grid


class MRIBlock:
    """Owns the y_k, A_k and s_k of some frames. It works on Y / `unit`, to stay in range.

    What `holdout` picks is left out of the gradient until `use_all`.
    """

    def __init__(
        self, data: Measurements, first: int, *, grid: Grid, unit: float, holdout: HoldOut | None
    ) -> None:
        q, m, n = data.operators.shape
        self.span, self.grid, self.unit = slice(first, first + q), grid, unit
        self.data = System(data).balanced(unit)
        held = self.data.weights > 0
        held &= holdout.mask(first, data.operators.counts, m) if holdout else False
        self.weights = self.data.weights * ~held
        self.held = np.flatnonzero(held)
        # `ahead` is the extrapolated remainder, and `target` what the factors should explain.
        self.remainder, self.ahead, self.target, self.spare = np.zeros((4, q, n), self.data.dtype)
        self.chunks = list(runs(q, 2**15 // n))

    def use_all(self) -> None:
        self.weights = self.data.weights

    def back_project(self) -> tuple[Array, float, float]:
        """Σ_k A_kᴴ W_k y_k, the energy of its terms, and that of the y_k."""
        back = self.data.gradient(np.zeros_like(self.target), self.weights)[0]
        return -back.sum(axis=0), squared_norms(back).sum(), squared_norms(self.data.Y).sum()

    def held_energy(self) -> float:
        return float(squared_norms(self.data.Y.ravel()[self.held]))

    def pooled(self, x: Array) -> Array:
        return self.data.pooled(x, self.weights)

    def descend(self, coefficients: Array, basis: Array) -> tuple[float, Array, Array]:
        """A gradient step from these factors plus the extrapolated remainder.

        Returns the squared residual, and the squared errors and weights of what is held out.
        """
        np.matmul(coefficients[self.span], basis, out=self.target)
        frames = np.add(self.target, self.ahead, out=self.spare)
        gradient, residual = self.data.gradient(frames, self.weights)
        self.target -= gradient
        errors = np.square(abs(residual.ravel()[self.held]), dtype=float)
        return squared_norms(residual).sum(), errors, self.data.weights.ravel()[self.held]

    def correlate(self, conjugate: Array) -> Array:
        return self.target @ conjugate.T

    def combine(self, coefficients: Array) -> Array:
        return coefficients[self.span].conj().T @ self.target

    def basis_noise(
        self, basis: Array, tiles: Array, q: int, variance: float, edges: bool
    ) -> Array:
        """The basis belongs to no frame, so the blocks share its tiles as they do the frames."""
        share = tiles[len(tiles) * self.span.start // q : len(tiles) * self.span.stop // q]
        return self.grid.basis_noise(basis, share, variance, edges)

    def shrink(self, coefficients: Array, basis: Array, variance: float, momentum: float) -> None:
        """Set the remainder to what stands out of the part that the factors leave."""
        np.matmul(coefficients[self.span], basis, out=self.spare)
        for at in self.chunks:
            found, ahead = self.target[at], self.ahead[at]
            found -= self.spare[at]
            found += ahead
            self.grid.shrink_remainder(found, variance)
            np.subtract(found, self.remainder[at], out=ahead)
            ahead *= momentum
            ahead += found
        self.remainder, self.target = self.target, self.remainder

    def fits(self, coefficients: Array, basis: Array, negligible: float) -> FrameFits:
        """The frames in the data's units, without the remainder's `negligible` entries."""
        kept = np.where((abs(self.remainder) > negligible) & self.data.support, self.remainder, 0)
        residual = self.data.gradient(coefficients[self.span] @ basis + kept, self.weights)[1]
        return FrameFits(
            coefficients[self.span] * self.unit,
            sparse.csr_array(kept) * self.unit,
            relative(squared_norms(residual), squared_norms(self.data.Y)),
        )
