"""Frames whose measurements miss a part of the subspace, such as the mean of a flat picture.

Their residual is as small as any, and their coefficients are arbitrary.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array


@dataclass(frozen=True)
class Sight:
    """Takes the b_k as draws from their common distribution, and asks what a frame leaves open."""

    root: Array  # of that distribution's second moments
    noise: float  # per measurement, with the error of the basis and a margin
    least: float  # a frame that leaves more open is blind

    @classmethod
    def of(cls, moments: Array, typical_gram: Array, noise: float) -> "Sight":
        """`moments` is the mean of b_kᴴ b_k, and `typical_gram` that of (U A_kᵀ)(U A_kᵀ)ᴴ."""
        energies, axes = np.linalg.eigh(moments)
        root = np.sqrt(np.maximum(energies, 0))[:, None] * axes.conj().T
        usual = float(_left_open(root, typical_gram, noise))
        return cls(root, noise, max(0.1 * energies.sum(), 10 * usual))

    def is_blind(self, projected: Array) -> Array:
        """For each frame's measurements of the basis, of shape (frames, r, m)."""
        grams = projected @ projected.conj().transpose(0, 2, 1)
        return _left_open(self.root, grams, self.noise) > self.least


def _left_open(root: Array, grams: Array, noise: float) -> Array:
    """The expected squared error of the best estimate of b_k."""
    seen, axes = np.linalg.eigh(root @ grams @ root.conj().T)
    energies = np.sum(np.abs(root) ** 2, axis=1) @ np.abs(axes) ** 2
    return np.sum(energies * noise / (noise + np.maximum(seen, 0)), axis=-1)
