"""The form in which gradient steps use an operator: quick to apply, and weighted to norm 1."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array, real_type
from .._linalg import frame_norms

if TYPE_CHECKING:
    from ._base import MeasurementOperator

#: Steps of the power method, and the margin for what it has not yet found.
_POWER_STEPS, _MARGIN = 8, 1.05


class Balanced:
    """Measurements y_k with diagonal weights W_k such that ‖A_kᴴ W_k A_k‖ is about 1."""

    #: Steps of conjugate gradients that the mean image is worth.
    pooled_steps = 8

    def __init__(self, Y: Array, operators: MeasurementOperator, maps: Array | None = None) -> None:
        self.Y, self.operators = Y, operators
        self.dtype = real_type(Y.dtype) if operators.real else Y.dtype
        self.weights = operators._without_padding(np.ones(Y.shape, real_type(Y.dtype)))
        #: False at the pixels that no coil sees.
        self.support = (
            np.ones(operators.shape[2], bool) if maps is None else maps.any(axis=0).ravel()
        )

    def normalize(self) -> None:
        """Scale the weights by power iterations, which start alike in every frame."""
        q, _, n = self.operators.shape
        X = np.tile(np.random.default_rng(0).normal(size=n).astype(self.dtype), (q, 1))
        A, roots = self.operators, np.sqrt(self.weights)
        norms = frame_norms(
            lambda V: roots * A._forward(V), lambda R: A._adjoint(roots * R), X, _POWER_STEPS
        )
        self.weights /= _MARGIN * np.where(norms > 0, norms, 1)[:, None]

    def gradient(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The rows A_kᴴ W_k (A_k x_k − y_k), and A_k x_k − y_k. It may overwrite `X`."""
        residual = self.operators._forward(X) - self.Y
        return self.operators._adjoint(weights * residual), residual

    def pooled(self, x: Array, weights: Array) -> Array:
        """Σ_k A_kᴴ W_k A_k x."""
        measured = self.operators._forward(np.tile(x, (len(self.Y), 1)))
        return self.operators._adjoint(weights * measured).sum(axis=0)
