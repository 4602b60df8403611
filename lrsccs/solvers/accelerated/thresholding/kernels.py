"""Kernels for frames with thousands of sparse entries."""

import numpy as np

from ...._arrays import Array
from ...._jit import kernel
from ..greedy.least_squares import square

#: As shares of the bar for one entry: what the mean of a 3×3 patch needs, and the most that one
#: entry adds to it.
_TOGETHER, _CAP = 0.36, 0.8
_REACH = 4.0


def image_width(frame_shape: tuple[int, ...]) -> int:
    """The length of a row if the frames are images, else 0."""
    return frame_shape[-1] if len(frame_shape) > 1 and min(frame_shape[-2:]) >= 8 else 0


def robust_deviation(samples: Array, counts: Array | None = None) -> Array:
    """Each row's standard deviation, from the median magnitude of its `counts` smallest."""
    ordered = np.sort(np.abs(samples), axis=1)
    middle = (ordered.shape[1] if counts is None else counts) // 2
    median = ordered[np.arange(len(ordered)), middle].astype(float)
    return median / (0.8326 if samples.dtype.kind == "c" else 0.6745)


def sample_step(n: int, wanted: int = 1024) -> int:
    """A step that takes about `wanted` of n entries, from all columns of an image."""
    step = max(n // wanted, 1)
    while np.gcd(step, n) > 1:
        step += 1
    return step


@kernel
def expand(places: Array, values: Array, sizes: Array, out: Array) -> None:
    """Write sparse rows out."""
    at = 0
    for k in range(len(out)):
        row = out[k]
        for h in range(len(row)):
            row[h] = 0
        for i in range(at, at + sizes[k]):
            row[np.uint32(places[i])] = values[i]
        at += sizes[k]


@kernel
def compress(rows: Array) -> tuple[Array, Array, Array]:
    """Places, values and number of each row's non-zero entries."""
    sizes = np.zeros(len(rows), np.int64)
    total = 0
    for k in range(len(rows)):
        row, count = rows[k], 0
        for h in range(len(row)):
            count += row[h] != 0
        sizes[k] = count
        total += count
    places, values = np.empty(total + 1, np.int32), np.empty(total + 1, rows.dtype)
    at = np.uint64(0)
    for k in range(len(rows)):
        row = rows[k]
        for h in range(len(row)):
            places[at], values[at] = h, row[h]  # kept by advancing, which needs no branch
            at += np.uint64(row[h] != 0)
    return places[:total], values[:total], sizes


@kernel
def evidence(old: Array, gradient: Array, scale: float, bar: float, width: int, out: Array) -> None:
    """How far each entry of ``old + scale * gradient`` stands out: its square over `bar`.

    An entry can stand out alone. In an image (`width` > 0) it also does when the 3×3 patch around
    it does, for objects are connected; each neighbour's say is capped, so one spike drags none in.
    """
    real = out.dtype.type
    n, step, unit = len(out), real(scale), real(1 / bar)
    for h in range(n):
        out[h] = square(old[h] + step * gradient[h]) * unit
    together, cap = real(1 / (9 * _TOGETHER)), real(_CAP)
    if not width:
        return
    across = np.zeros(n + 2 * width, out.dtype)
    middle, left, centre, right = across[width + 1 :], out[:-2], out[1:-1], out[2:]
    for h in range(n - 2):
        middle[h] = min(left[h], cap) + min(centre[h], cap) + min(right[h], cap)
    level, below = across[width:], across[2 * width :]
    for h in range(n):
        out[h] = max(out[h], (across[h] + level[h] + below[h]) * together)


@kernel
def advance(old: Array, gradient: Array, step: float, standing: Array, bar: float) -> None:
    """Overwrite `gradient` with the next sparse part."""
    real = standing.dtype.type
    size, least = real(step), real(bar)
    for h in range(len(old)):
        gradient[h] = (old[h] + size * gradient[h]) * real(standing[h] > least)


@kernel
def add_momentum(
    places: Array, changes: Array, sizes: Array, shares: Array, gradients: Array
) -> None:
    """Add a share of each row's last change to its gradient, if that still points the same way."""
    at = 0
    for k in range(len(gradients)):
        row, ahead, size = gradients[k], 0.0, 1e-290
        for i in range(at, at + sizes[k]):
            ahead += (np.conj(changes[i]) * row[np.uint32(places[i])]).real
            size += square(changes[i])
        # No further than a few gradient steps would go: the last step may have arrived.
        share = min(shares[k], _REACH * max(ahead, 0.0) / size)
        for i in range(at, at + sizes[k]):
            row[np.uint32(places[i])] += share * changes[i]
        at += sizes[k]


@kernel
def pick(rows: Array, places: Array, sizes: Array) -> Array:
    """The entries of `rows` at the places of sparse rows."""
    values, at = np.empty(len(places), rows.dtype), 0
    for k in range(len(rows)):
        for i in range(at, at + sizes[k]):
            values[i] = rows[k, np.uint32(places[i])]
        at += sizes[k]
    return values


@kernel
def fill_gram(G: Array, gram: Array) -> None:
    """Add each frame's Gᴴ G, in tiles that fit the cache."""
    c, r, m = G.shape
    for k in range(c):
        for start in range(0, m, 1024):
            for i in range(r):
                row = G[k, i, start : start + 1024]
                for j in range(i + 1):
                    gram[k, i, j] += _dot(row, G[k, j, start : start + 1024])
                    gram[k, j, i] = np.conj(gram[k, i, j])


@kernel
def _dot(a: Array, b: Array) -> complex:
    total = a.dtype.type(0)
    for h in range(len(a)):
        total += np.conj(a[h]) * b[h]
    return total


def solve_normal(gram: Array, along: Array, eps: float) -> Array:
    """Solve each frame's r×r system; a slight ridge keeps unmeasured directions at zero."""
    r = along.shape[1]
    gram = gram.astype(np.result_type(gram, float))
    ridge = eps * np.einsum("kii->k", gram).real / max(r, 1) + 1e-290
    gram[:, np.arange(r), np.arange(r)] += ridge[:, None]
    try:
        found = np.linalg.solve(gram, along[..., None])
    except np.linalg.LinAlgError:  # rounding can cancel so slight a ridge
        found = np.linalg.pinv(gram, hermitian=True) @ along[..., None]
    return found[..., 0].astype(along.dtype)
