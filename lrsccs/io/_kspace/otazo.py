"""The files of Otazo and of Lin and Fessler, whose forward map is the inverse FFT."""

import numpy as np
from scipy import fft

from ..._arrays import Array
from .source import Slice


def from_inverse(part: Slice) -> Slice:
    """Samples of ``fftshift(ifft(fftshift(x)))`` as those of the centred DFT."""
    kspace, mask = part.kspace, np.asarray(part.mask)
    for axis, n in enumerate(kspace.shape[2:], start=2):
        opposite = (2 * (n // 2) - np.arange(n)) % n
        kspace, mask = kspace.take(opposite, axis), mask.take(opposite, axis - 1)
        if n % 2:  # the inner fftshift then puts the centre one pixel further on
            ramp = np.exp(-2j * np.pi * fft.fftshift(fft.fftfreq(n)))
            kspace *= ramp.reshape(-1, *[1] * (kspace.ndim - 1 - axis))
    return Slice(kspace, mask)


def fits_inverse(part: Slice, coil_maps: Array) -> bool:
    """False if the usual transform fits clearly better: others save under the same two names."""
    usual, inverse = (_misfit(one.kspace, coil_maps) for one in (part, from_inverse(part)))
    return not usual + 1e-3 < 0.7 * inverse


def _misfit(kspace: Array, coil_maps: Array) -> float:
    """The share of the time average that no image seen through `coil_maps` can explain."""
    space = tuple(range(1, coil_maps.ndim))
    mean = kspace.sum(axis=0, dtype=complex) / np.maximum(np.count_nonzero(kspace, axis=0), 1)
    images = fft.fftshift(fft.ifftn(fft.ifftshift(mean, space), axes=space), space)
    with np.errstate(all="ignore"):
        maps = coil_maps.astype(complex)
        explained = abs((maps.conj() * images).sum(axis=0)) ** 2 / (abs(maps) ** 2).sum(axis=0)
        return float(1 - np.nansum(explained) / np.sum(abs(images) ** 2))
