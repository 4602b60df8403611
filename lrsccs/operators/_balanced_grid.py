"""The balanced form of samples on the Fourier grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from .._arrays import Array
from ._balanced import Balanced
from ._transforms import DFT, shared

if TYPE_CHECKING:
    from ._fourier import FourierOperator


class BalancedGrid(Balanced):
    """Works on one frame at a time, in the cache, and with the FFT's own order and phase."""

    pooled_steps = 20

    def __init__(self, Y: Array, operators: FourierOperator) -> None:
        super().__init__(Y, operators, operators.coil_maps)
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
