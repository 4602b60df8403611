"""Gradient delays of radial scans.

A spoke with the direction n is sampled at k + S n, where k is what was planned and S is a symmetric
2×2 matrix (Peters et al., 2003). Near the centre the spokes overlap many times, so they agree with
one image for each coil only if S is right:

    S = argmin_S min_x Σ_coils ‖F(k + S n) x_coil − y_coil‖²,

with F the Fourier transform of a coarse image. Lengths here are in steps between samples.
"""

import numpy as np
from scipy import linalg, optimize

from ..._arrays import Array

#: The samples used on each side of the centre, and the largest delay that is looked for.
_REACH, _LARGEST = 5, 3
#: The fewest spokes that overlap enough, and the most that are used.
_FEWEST, _MOST = 12, 64
#: Motion and noise also make spokes disagree, so delays must explain this share of it.
_EXPLAINED = 0.25
#: A smaller delay changes no image.
_NEGLIGIBLE = 0.02
#: Damps the patterns that the central samples do not see.
_RIDGE = 1e-6


def estimate_delays(samples: Array, points: Array, spokes: Array) -> Array | None:
    """S from `samples` (q, c, s) at `points` (q, s, d), where `spokes` indexes the readouts.

    It is 0 if the data do not call for one, and None if these are not spokes through the centre
    of a plane or of a stack of planes.
    """
    chosen = _central_samples(samples, points, spokes)
    if chosen is None:
        return None
    values, planned, directions = chosen
    side = 2 * (_REACH + _LARGEST)
    pixels = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5

    def misfit(entries: Array) -> Array:
        moved = planned + (directions @ _symmetric(entries))[:, None]
        # The pixels are symmetric about 0, so this real kernel spans the same as exp(-2πi k·x).
        phases = 2 * np.pi * moved.reshape(-1, 2) @ pixels
        F = np.cos(phases + np.pi / 4)
        normal = F.T @ F + _RIDGE * len(F) * np.eye(side**2)
        return (values - F @ linalg.cho_solve(linalg.cho_factor(normal), F.T @ values)).ravel()

    # The misfit has other minima about a sample away, so start from the best common delay.
    common = np.arange(-_LARGEST + 1, _LARGEST)
    costs = [np.sum(misfit(np.array([delay, delay, 0.0])) ** 2) for delay in common]
    start = np.array([1.0, 1, 0]) * common[np.argmin(costs)]
    found = optimize.least_squares(
        misfit, start, bounds=(-_LARGEST, _LARGEST), ftol=1e-3, gtol=None, max_nfev=12
    )
    explains = 2 * found.cost < (1 - _EXPLAINED) * costs[_LARGEST - 1]
    return _symmetric(found.x * (explains and abs(found.x).max() > _NEGLIGIBLE))


def apply_delays(points: Array, spokes: Array, delays: Array) -> Array:
    """`points` (q, s, d), in radians, where they were really sampled."""
    moved = points.copy()
    steps = (points[:, spokes[:, -1], :2] - points[:, spokes[:, 0], :2]) / (spokes.shape[1] - 1)
    moved[:, spokes, :2] += (steps @ delays)[:, :, None]
    # The transform is periodic, and the operator refuses points far beyond its edge.
    return np.where(abs(moved) > 1.05 * np.pi, moved - np.copysign(2 * np.pi, moved), moved)


def _symmetric(entries: Array) -> Array:
    return entries[[[0, 2], [2, 1]]]


def _central_samples(
    samples: Array, points: Array, spokes: Array
) -> tuple[Array, Array, Array] | None:
    """Of some spokes: real values (spokes · samples, 2 · coils), positions and directions."""
    if points.shape[2] < 2 or spokes.shape[1] <= 2 * _REACH:
        return None
    # Successive frames differ least, and by the middle of a scan the signal has settled.
    count = min(-(-_MOST // len(spokes)), len(points))
    frames = (len(points) - count) // 2 + np.arange(count)
    lines = points[frames][:, spokes].reshape(-1, spokes.shape[1], points.shape[2])
    used = np.arange(len(lines))
    if points.shape[2] == 3:
        if np.ptp(lines[..., 2], axis=1).max() > 1e-6:
            return None
        used = np.flatnonzero(lines[:, 0, 2] == lines[abs(lines[:, 0, 2]).argmin(), 0, 2])
    used = np.random.default_rng(0).permutation(used)[:_MOST]
    lines = lines[used, :, :2]
    steps = np.diff(lines, axis=1)
    step = np.linalg.norm(steps, axis=2).mean()
    if len(used) < _FEWEST or not step or np.ptp(steps, axis=1).max() > 0.05 * step:
        return None
    distances = np.linalg.norm(lines, axis=2) / step
    at = distances.argmin(axis=1)[:, None] + np.arange(-_REACH, _REACH + 1)
    if at.min() < 0 or at.max() >= spokes.shape[1] or distances.min(axis=1).max() > _LARGEST:
        return None
    frame, spoke = np.divmod(used[:, None], len(spokes))
    values = samples[frames[frame], :, spokes[spoke, at]].reshape(at.size, -1).astype(complex)
    if not values.any():
        return None
    planned = np.take_along_axis(lines, at[..., None], axis=1) / step
    return (values / abs(values).max()).view(float), planned, steps.mean(axis=1) / step
