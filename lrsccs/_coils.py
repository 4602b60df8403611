"""Receiver coils: their sensitivities, their noise, and fewer virtual ones."""

from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ._arrays import Array, check_count, complex_type, runs
from .operators._nonuniform import density_weights, nufft

_CALIBRATION = 24  # side of the centre of k-space that the maps are learned from


def estimate_cartesian_maps(kspace: Array, mask: Array) -> Array:
    """Maps (c, *shape) from the time average of `kspace` (q, c, *shape), by ESPIRiT."""
    shape = kspace.shape[2:]
    box = (..., *_centre(shape, _CALIBRATION))
    seen = np.asarray(mask, bool)[box]
    hits = seen.sum(axis=0)
    total = np.where(seen[:, None], kspace[box], 0).sum(axis=0, dtype=np.complex128)
    return _espirit(total / np.maximum(hits, 1), hits > 0, shape, complex_type(kspace.dtype))


def estimate_noncartesian_maps(
    samples: Array, trajectory: Array, frame_shape: tuple[int, ...]
) -> Array:
    """Maps (c, *frame_shape) from `samples` (q, c, s) on `trajectory` (q, s, d), in radians."""
    small = tuple(min(n, _CALIBRATION + 8) for n in frame_shape)
    points = trajectory.reshape(-1, len(small)) * np.divide(frame_shape, small)
    central = (abs(points) <= np.pi * 1.001).all(axis=1)
    if not central.any():
        raise ValueError(_NO_CENTRE)
    points, c, dtype = points[central], samples.shape[1], np.dtype(np.complex64)
    values = samples.transpose(1, 0, 2).reshape(c, -1)[:, central]
    values = values / _peak(values)
    weights = density_weights(points, small)
    with nufft(1, small, c, dtype) as to_grid, nufft(2, small, c, dtype) as from_grid:

        def normal(x: Array) -> Array:
            return to_grid(points, weights * from_grid(points, x.reshape(c, *small))).ravel()

        gridded = to_grid(points, weights * values).ravel()
        system = LinearOperator((len(gridded),) * 2, normal, dtype=dtype)
        images = cg(system, gridded, rtol=1e-3, maxiter=10)[0].reshape(c, *small)
    axes = tuple(range(1, images.ndim))
    spectra = fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes), axes)
    centre = spectra[(..., *_centre(small, _CALIBRATION))].astype(np.complex128)
    known = np.ones(centre.shape[1:], bool)
    return _espirit(centre, known, tuple(frame_shape), complex_type(samples.dtype))


def whitening_matrix(noise: Array) -> Array:
    """W (c, c) such that ``W @ noise`` is uncorrelated, with the mean variance that it had.

    So the images keep their scale. A dead coil, which has no noise, is left out.
    """
    c, s = noise.shape
    if s < 2 * c or not np.isfinite(noise).all() or not noise.any():
        raise ValueError(
            f"The noise of {c} coils cannot be learned from these {s} noise samples: they must "
            f"be finite, not all zero, and at least {2 * c}. Go on without whitening."
        )
    variances, vectors = np.linalg.eigh(_covariance(noise))
    alive = variances > 1e-10 * variances[-1]
    gains = np.sqrt(variances[alive].mean() / variances[alive])
    matrix = (vectors[:, alive] * gains) @ vectors[:, alive].conj().T
    return matrix.astype(complex_type(noise.dtype))


def compression_matrix(samples: Array, n_virtual: int) -> Array:
    """The orthonormal rows (n_virtual, c) that keep most of the energy of `samples` (c, s)."""
    if check_count(n_virtual, "The number of virtual coils") > len(samples):
        raise ValueError(
            f"{len(samples)} coils cannot be compressed to {n_virtual}. Ask for fewer."
        )
    _peak(samples)
    vectors = np.linalg.eigh(_covariance(samples))[1]
    return vectors[:, ::-1][:, :n_virtual].conj().T.astype(complex_type(samples.dtype))


_NO_CENTRE = (
    "Coil maps cannot be estimated: all frames together leave the centre of k-space with too "
    "many gaps. Give the coil maps."
)


def _peak(samples: Array) -> float:
    peak = float(abs(samples).max())
    if not np.isfinite(peak):
        raise ValueError("The k-space holds NaN or infinity. Set unsampled points to 0.")
    return peak or 1.0


def _covariance(samples: Array) -> Array:
    pieces = (samples[:, at].astype(np.complex128) for at in runs(samples.shape[1], 2**16))
    return np.sum([piece @ piece.conj().T for piece in pieces], axis=0)


def _centre(shape: tuple[int, ...], side: int) -> list[slice]:
    return [slice(max(n // 2 - side // 2, 0), n // 2 + side // 2) for n in shape]


def _espirit(centre: Array, known: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Each pixel's leading eigenvector (Uecker et al., 2014), not cropped to the body."""
    c = len(centre)
    centre = centre / _peak(centre)
    if not centre.any():
        return np.full((c, *shape), c**-0.5, dtype)
    lags = _projector_lags(centre, known).astype(dtype)
    # Power iterations keep the phase of their start. That of a blurred image is smooth in the
    # body, where any fixed mix of coils can have poles.
    window = prod(np.ix_(*(np.exp(-18 * ((np.arange(n) - n // 2) / n) ** 2) for n in known.shape)))
    blurred = np.moveaxis(centre * window, 0, -1).astype(dtype)
    maps = np.empty((*shape, c), dtype)
    for rows in runs(shape[0], 2**19 // (c * c * prod(shape[1:]))):
        matrices = _to_pixels(lags, shape, rows)
        vectors = _to_pixels(blurred, shape, rows)[..., None] + 1e-12
        for _ in range(8):
            vectors = matrices @ (matrices @ vectors) + 1e-6 * vectors
            vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
        maps[rows] = vectors[..., 0]
    return np.ascontiguousarray(np.moveaxis(maps, -1, 0))


def _projector_lags(centre: Array, known: Array) -> Array:
    """The projector on the span of k-space's patches, averaged into a convolution (*lags, c, c)."""
    c, d = len(centre), known.ndim
    for side in range(6 if d < 3 else 4, 1, -1):
        patch = tuple(min(side, (n + 2) // 3) for n in known.shape)
        whole = sliding_window_view(known, patch).all(axis=tuple(range(d, 2 * d)))
        if whole.sum() >= 3 * prod(patch) or known.all():
            break
    else:
        raise ValueError(_NO_CENTRE)
    patches = sliding_window_view(np.moveaxis(centre, 0, -1), patch, tuple(range(d)))[whole]
    energies, vectors = np.linalg.eigh(_covariance(patches.reshape(len(patches), -1).T))
    # The floor keeps noise, and motion between the frames averaged, out of the span.
    floor = min(4 * np.median(energies), 0.01 * energies[-1]) if c > 2 else 0
    span = vectors[:, energies > max(4e-4 * energies[-1], floor)]
    projector = (span @ span.conj().T).reshape(c, *patch, c, *patch)
    lags = np.zeros((c, *(2 * p - 1 for p in patch), c), complex)
    for at in np.ndindex(patch):
        shifted = (slice(p - 1 - i, 2 * p - 1 - i) for p, i in zip(patch, at, strict=True))
        lags[(slice(None), *shifted)] += projector[(..., *at)]
    return np.moveaxis(lags, 0, -2) / prod(patch)


def _to_pixels(spectrum: Array, shape: tuple[int, ...], rows: slice) -> Array:
    """Some rows of the image of a small centred spectrum, which is on the leading axes."""
    for axis, n in enumerate(shape):
        pixels = (np.arange(n) - n // 2)[rows if axis == 0 else slice(None)]
        frequencies = np.arange(spectrum.shape[axis]) - spectrum.shape[axis] // 2
        waves = np.exp(2j * np.pi / n * np.outer(pixels, frequencies)).astype(spectrum.dtype)
        spectrum = np.moveaxis(np.tensordot(waves, spectrum, (1, axis)), 0, axis)
    return np.ascontiguousarray(spectrum)
