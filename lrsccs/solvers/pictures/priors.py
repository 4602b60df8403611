"""The spatial priors of the MRI model, as Wiener filters whose variances are learned locally."""

from math import prod

import numpy as np

from ..._arrays import Array, complex_type, real_type
from ..._jit import kernel

#: Tiles solved side by side, so that the innermost loops are vector instructions.
_LANES = 64
#: The side of a tile by dimension: it holds about as many pixels as there are basis images.
_SIDES = {1: 16, 2: 4, 3: 3}
#: The priors on values, against those on edges: for the basis and for the remainder.
_BASIS_VALUES, _REMAINDER_VALUES = 0.2, 0.3


class Grid:
    """Which pixels of a flattened frame are neighbours."""

    def __init__(self, frame_shape: tuple[int, ...]) -> None:
        self.shape = tuple(n for n in frame_shape if n > 1) or (1,)
        d, self._pixels = len(self.shape), np.arange(prod(self.shape), dtype=np.int32)
        self.side = _SIDES.get(d, 2)
        self._strides = np.array([prod(self.shape[axis + 1 :]) for axis in range(d)])
        self._inside = np.indices(self.shape).reshape(d, -1) < np.array(self.shape)[:, None] - 1
        self._next = (self._pixels + self._inside * self._strides[:, None]).astype(np.int32)

    def tiles(self, rng: np.random.Generator) -> Array:
        """The pixels (tiles, entries) of a randomly shifted tiling; −1 is beyond the edge."""
        d, side = len(self.shape), self.side
        shifts = zip(self.shape, rng.integers(side, size=d), strict=True)
        margins = [(shift, -(n + shift) % side) for n, shift in shifts]
        padded = np.pad(self._pixels.reshape(self.shape), margins, constant_values=-1)
        split = padded.reshape([size for n in padded.shape for size in (n // side, side)])
        return split.transpose(*range(0, 2 * d, 2), *range(1, 2 * d, 2)).reshape(-1, side**d)

    def basis_noise(self, basis: Array, tiles: Array, variance: float, edges: bool) -> Array:
        """What to subtract from `basis` in `tiles` to make its edges, or its values, low rank."""
        images = np.ascontiguousarray(basis, complex_type(basis.dtype))
        out, real = np.zeros_like(images), real_type(basis.dtype).type
        # Longer than the safe step of 1 / 4d, but it still damps every frequency.
        gain = 1 / (3 * len(self.shape)) if edges else 1
        variance *= 1 if edges else _BASIS_VALUES
        _tile_noise(images, tiles, self._next, edges, real(variance), real(gain), out)
        return out if np.iscomplexobj(basis) else out.real

    def shrink_remainder(self, frames: Array, variance: float) -> None:
        """Keep, in place, the edges and then the patches of each frame that stand out."""
        real = real_type(frames.dtype)
        parts = frames.view(real).reshape(*frames.shape, -1)
        variances = np.array([variance, _REMAINDER_VALUES * variance], real)
        _shrink_frames(parts, self._strides, self._inside.astype(real), variances)


@kernel
def _tile_noise(
    images: Array, tiles: Array, after: Array, edges: bool, variance: float, gain: float, out: Array
) -> None:
    """Add v (C + v I)⁻¹ z to `out`, with C the covariance of the vectors z of a tile."""
    r, entries, directions = len(images), tiles.shape[1], len(after) if edges else 1
    z = np.zeros((r, directions * entries, 2, _LANES), images.real.dtype)
    factor = np.zeros((r, r, 2, _LANES), z.dtype)
    for first in range(0, len(tiles), _LANES):
        batch = tiles[first : first + _LANES]
        z[:] = 0
        for i in range(r):
            image = images[i]
            for axis in range(directions):
                for lane in range(len(batch)):
                    for j in range(entries):
                        if batch[lane, j] >= 0:
                            p = np.uint32(batch[lane, j])
                            value = (
                                image[p] - image[np.uint32(after[axis, p])] if edges else image[p]
                            )
                            z[i, axis * entries + j, 0, lane] = value.real
                            z[i, axis * entries + j, 1, lane] = value.imag
        _factorize(z, variance * z.shape[1], factor)
        _substitute(factor, z)
        scale = z.dtype.type(gain * variance * z.shape[1])
        for i in range(r):
            image = out[i]
            for axis in range(directions):
                for lane in range(len(batch)):
                    for j in range(entries):
                        if batch[lane, j] >= 0:
                            p, at = np.uint32(batch[lane, j]), axis * entries + j
                            value = complex(scale * z[i, at, 0, lane], scale * z[i, at, 1, lane])
                            image[p] += value
                            if edges:
                                image[np.uint32(after[axis, p])] -= value


@kernel
def _factorize(z: Array, ridge: float, L: Array) -> None:
    """Cholesky factors of z zᴴ + ridge·I, with the diagonal inverted."""
    for i in range(len(z)):
        for j in range(i + 1):
            total = np.zeros((2, _LANES), z.dtype)
            for s in range(z.shape[1]):
                for v in range(_LANES):
                    total[0, v] += z[i, s, 0, v] * z[j, s, 0, v] + z[i, s, 1, v] * z[j, s, 1, v]
                    total[1, v] += z[i, s, 1, v] * z[j, s, 0, v] - z[i, s, 0, v] * z[j, s, 1, v]
            if i == j:
                for v in range(_LANES):
                    total[0, v] *= 1 + 1e-5  # outweighs rounding, so the pivots stay positive
            for s in range(j):
                for v in range(_LANES):
                    total[0, v] -= L[i, s, 0, v] * L[j, s, 0, v] + L[i, s, 1, v] * L[j, s, 1, v]
                    total[1, v] -= L[i, s, 1, v] * L[j, s, 0, v] - L[i, s, 0, v] * L[j, s, 1, v]
            if i == j:
                for v in range(_LANES):
                    L[i, i, 0, v] = 1 / np.sqrt(max(total[0, v], 0) + ridge)
            else:
                for v in range(_LANES):
                    L[i, j, 0, v] = total[0, v] * L[j, j, 0, v]
                    L[i, j, 1, v] = total[1, v] * L[j, j, 0, v]


@kernel
def _substitute(L: Array, z: Array) -> None:
    """z ← (L Lᴴ)⁻¹ z."""
    r, total = len(z), np.empty((2, _LANES), z.dtype)
    for s in range(z.shape[1]):
        for step in range(2 * r):
            i = step if step < r else 2 * r - 1 - step
            for v in range(_LANES):
                total[0, v], total[1, v] = z[i, s, 0, v], z[i, s, 1, v]
            if step < r:
                for j in range(i):
                    for v in range(_LANES):
                        total[0, v] -= L[i, j, 0, v] * z[j, s, 0, v] - L[i, j, 1, v] * z[j, s, 1, v]
                        total[1, v] -= L[i, j, 0, v] * z[j, s, 1, v] + L[i, j, 1, v] * z[j, s, 0, v]
            else:
                for j in range(i + 1, r):
                    for v in range(_LANES):
                        total[0, v] -= L[j, i, 0, v] * z[j, s, 0, v] + L[j, i, 1, v] * z[j, s, 1, v]
                        total[1, v] -= L[j, i, 0, v] * z[j, s, 1, v] - L[j, i, 1, v] * z[j, s, 0, v]
            for v in range(_LANES):
                z[i, s, 0, v] = total[0, v] * L[i, i, 0, v]
                z[i, s, 1, v] = total[1, v] * L[i, i, 0, v]


@kernel
def _shrink_frames(frames: Array, strides: Array, inside: Array, variances: Array) -> None:
    """`frames` is (q, n, parts): real, or real and imaginary."""
    _, n, parts = frames.shape
    real, d = frames.dtype.type, len(strides)
    edge_variance, patch_variance = real(variances[0] * d), real(variances[1] * 3**d)
    gain = real(edge_variance / (4 * d))  # the differences have a squared norm of 4d
    x, steps = np.empty((parts, n), frames.dtype), np.zeros((parts, d, n), frames.dtype)
    energy, spare = np.empty(n, frames.dtype), np.empty(n, frames.dtype)
    for frame in frames:
        energy[:] = edge_variance
        for c in range(parts):
            for p in range(n):
                x[c, p] = frame[p, c]
            for axis in range(d):
                here, there, step = x[c], x[c, strides[axis] :], steps[c, axis]
                for p in range(len(there)):
                    step[p] = (there[p] - here[p]) * inside[axis, p]
                    energy[p] += step[p] * step[p]
        for p in range(n):
            spare[p], energy[p] = gain / energy[p], 0
        for c in range(parts):
            for axis in range(d):
                here, there, step = x[c], x[c, strides[axis] :], steps[c, axis]
                for p in range(len(there)):
                    here[p] += spare[p] * step[p]
                for p in range(len(there)):
                    there[p] -= spare[p] * step[p]
            for p in range(n):
                energy[p] += x[c, p] * x[c, p]
        for axis in range(d):
            for p in range(n):
                spare[p] = energy[p]
            there, source = energy[strides[axis] :], spare[strides[axis] :]
            for p in range(len(there)):
                energy[p] += source[p] * inside[axis, p]
            for p in range(len(there)):
                there[p] += spare[p] * inside[axis, p]
        for p in range(n):
            share = energy[p] / (energy[p] + patch_variance)
            energy[p] = share if share > real(1e-6) else real(0)  # subnormal numbers are slow
        for c in range(parts):
            for p in range(n):
                frame[p, c] = x[c, p] * energy[p]
