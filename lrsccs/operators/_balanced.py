"""The form in which gradient steps use an operator: quick to apply, and weighted to norm 1."""

import copy

import numpy as np
from scipy import fft

from .._arrays import Array, real_type, squared_norms
from ._base import MeasurementOperator
from ._fourier import FourierOperator
from ._nonuniform import NonuniformFourierOperator
from ._transforms import DFT, shared


class Balanced:
    """Measurements y_k with diagonal weights W_k such that ‖A_kᴴ W_k A_k‖ is about 1."""

    #: Steps of conjugate gradients that the mean image is worth.
    pooled_steps = 8

    def __init__(self, Y: Array, operators: MeasurementOperator) -> None:
        self.Y, self.operators = Y, operators
        self.dtype = real_type(Y.dtype) if operators.real else Y.dtype
        self.weights = operators._without_padding(np.ones(Y.shape, real_type(Y.dtype)))
        has_coils = isinstance(operators, FourierOperator | NonuniformFourierOperator)
        maps = getattr(operators, "coil_maps", None) if has_coils else None
        #: False at the pixels that no coil sees.
        self.support = (
            np.ones(operators.shape[2], bool) if maps is None else maps.any(axis=0).ravel()
        )

    def normalize(self) -> None:
        """Scale the weights by power iterations, which start alike in every frame."""
        q, _, n = self.operators.shape
        X = np.tile(np.random.default_rng(0).normal(size=n).astype(self.dtype), (q, 1))
        for _ in range(8):
            X = self.operators._adjoint(self.weights * self.operators._forward(X))
            norms = np.sqrt(squared_norms(X.astype(np.promote_types(X.dtype, float))))[:, None]
            norms[norms == 0] = 1
            X /= norms
        self.weights /= 1.05 * norms

    def gradient(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The rows A_kᴴ W_k (A_k x_k − y_k), and A_k x_k − y_k. It may overwrite `X`."""
        residual = self.operators._forward(X) - self.Y
        return self.operators._adjoint(weights * residual), residual

    def pooled(self, x: Array, weights: Array) -> Array:
        """Σ_k A_kᴴ W_k A_k x."""
        measured = self.operators._forward(np.tile(x, (len(self.Y), 1)))
        return self.operators._adjoint(weights * measured).sum(axis=0)


class _OnGrid(Balanced):
    """Works on one frame at a time, in the cache, and with the FFT's own order and phase."""

    pooled_steps = 20

    def __init__(self, Y: Array, operators: FourierOperator) -> None:
        super().__init__(Y, operators)
        self._shape, n = operators.frame_shape, operators.shape[2]
        self._axes = tuple(range(-len(self._shape), 0))
        maps = operators._maps(Y.dtype)
        self._maps = None if maps is None else (maps, maps.conj())
        self._size = operators._channels * n
        place, phase = shared(DFT, self._shape).centring
        self.Y, self._places = Y.copy(), []
        for row, mask in zip(self.Y, operators.mask, strict=True):
            sampled = np.flatnonzero(mask)
            self._places.append((np.arange(0, self._size, n)[:, None] + place[sampled]).ravel())
            row[: len(self._places[-1])] *= np.tile(phase[sampled].conj(), operators._channels)
        self._density: tuple[Array, Array] | None = None

    def normalize(self) -> None:
        if self._maps is not None:
            self.weights /= np.square(abs(self._maps[0]), dtype=float).sum(axis=0).max()

    def gradient(self, X: Array, weights: Array) -> tuple[Array, Array]:
        residual = np.zeros_like(self.Y)
        for k, places in enumerate(self._places):
            spectra, used = self._spectra(X[k]), slice(len(places))
            residual[k, used] = spectra[places] - self.Y[k, used]
            spectra[:] = 0
            spectra[places] = weights[k, used] * residual[k, used]
            X[k] = self._image(spectra)
        return X, residual

    def pooled(self, x: Array, weights: Array) -> Array:
        if self._density is None or self._density[0] is not weights:
            self._density = weights, np.zeros(self._size, weights.dtype)
            for row, places in zip(weights, self._places, strict=True):
                self._density[1][places] += row[: len(places)]
        return self._image(self._density[1] * self._spectra(x))

    def _spectra(self, x: Array) -> Array:
        images = x.astype(self.Y.dtype) if self._maps is None else self._maps[0] * x
        images = images.reshape(-1, *self._shape)
        return fft.fftn(images, axes=self._axes, norm="ortho", overwrite_x=True).ravel()

    def _image(self, spectra: Array) -> Array:
        spectra = spectra.reshape(-1, *self._shape)
        images = fft.ifftn(spectra, axes=self._axes, norm="ortho", overwrite_x=True)
        images = images.reshape(len(images), -1)
        if self._maps is not None:
            images *= self._maps[1]
            images = images.sum(axis=0, keepdims=True)
        return images[0].real if self.operators.real else images[0]


def balance(Y: Array, operators: MeasurementOperator) -> Balanced:
    """The quickest `Balanced` for these operators. `Y` has zeros for padding."""
    if type(operators) is FourierOperator:
        form: Balanced = _OnGrid(Y, operators)
    elif isinstance(operators, NonuniformFourierOperator):
        rough = copy.copy(operators)
        rough._rough = True
        form = Balanced(Y, rough)
        form.weights *= operators.density_compensation()
    else:
        form = Balanced(Y, operators)
    form.normalize()
    return form
