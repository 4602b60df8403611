"""Frames whose entries are observed directly: robust PCA and robust matrix completion."""

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._jit import kernel
from .._measurements import Measurements
from . import threshold_kernels as kernels
from .block import Block, to_csr
from .least_squares import square
from .messages import Plan, Setup, Sums

#: An entry this many deviations from the low-rank part counts half in shaping it.
_HALF_WEIGHT = 3.0
#: `Sums.entry_spread` clips at this many deviations; a normal variable then averages the second.
#: The clip is low so that an entry hidden by traffic in most frames still shows its own noise.
SPREAD_CLIP, SPREAD_MEAN = 0.6, 0.4607
#: Leaves and steps repeat themselves, so they stay within this share of what noise would reach.
_BOUNDED = 0.75
_MISSING, _FITTED, _HELD = 0, 1, 2


class PointwiseBlock(Block):
    """Reweighted least squares. s_k is what stands out of y_k − b_k U, so it is not stored.

    Weights fall smoothly with the residual. With a hard threshold, an entry of the basis that
    began far off would be an outlier in every frame, and would never be mended.
    """

    def __init__(self, data: Measurements, first: int, setup: Setup) -> None:
        super().__init__(data, first, setup)
        self.complete = bool((self.counts == self.n).all())
        self.deviations, self.limits = np.zeros((2, len(self.B)))
        self.scatter = np.zeros(len(self.B))
        self.width = kernels.image_width(data.operators.frame_shape)
        self._grids: dict[int, tuple[int, Array, Array]] = {}
        self._weights: dict[int, Array] = {}

    def _chunk_frames(self, data: Measurements) -> int:
        return max(super()._chunk_frames(data), min(2**22 // data.operators.shape[2], 8))

    def visit(self, basis: Array, plan: Plan) -> Sums:
        self._noise = np.ones(self.n, self.real) if plan.entry_noise is None else plan.entry_noise
        # Noisy entries have wide limits, so their outliers would otherwise leak into every b_k.
        whitened = basis / self._noise
        self._pairs, self._trusted = _pair_products(whitened), (whitened / self._noise).conj().T
        self._by_entry = np.zeros((2, self.n), self.real)
        sums = super().visit(basis, plan)
        sums.entry_spread = self._by_entry[1]
        return sums

    def observed(self) -> Array:
        if self.complete:
            return np.full(self.n, len(self.B))
        total = np.zeros(self.n, np.int64)
        for i in range(len(self.chunks)):
            total += np.count_nonzero(self._grid(i)[1], axis=0)
        return total

    def log_sizes(self) -> tuple[Array, Array]:
        """For each entry, Σ log |y| over the frames where it is not zero, and their number."""
        logs, counts = np.zeros((2, self.n), self.real)
        for chunk in self.chunks:
            Y, operators = chunk.load()
            sizes = np.abs(Y if self.complete else operators._adjoint(Y))
            logs += np.log(sizes + (sizes == 0)).sum(axis=0)
            counts += np.count_nonzero(sizes, axis=0)
        return logs, counts

    def curvature(self, direction: Array) -> float:
        total, pairs = 0.0, _pair_products(direction)
        for i, at in enumerate(self.spans):
            weights = self._weights.get(i)
            if weights is None:
                weights = self._weigh(i, np.empty((len(self.chunks[i]), self.n), self.dtype))[0]
            B, gram = self.B[at], _grams(weights, pairs)
            total += float(self.weights[at] @ np.vecdot(B, (gram @ B[..., None])[..., 0]).real)
        return total

    def _grid(self, i: int) -> tuple[Array, Array]:
        """The chunk's frames with zeros where they were not observed, and each entry's role."""
        stride, chunk = self.plan.stride, self.chunks[i]
        if i in self._grids and self._grids[i][0] == stride:
            return self._grids[i][1:]
        Y, operators = chunk.load()
        roles = np.full(Y.shape, _FITTED, np.uint8)
        roles[chunk.held(operators.counts, stride)] = _HELD
        if not self.complete:
            Y, roles = operators._adjoint(Y), operators._adjoint(roles)
        if chunk.keeps:
            self._grids[i] = stride, Y, roles
        return Y, roles

    def _set_limits(self, i: int, Y: Array, roles: Array, low_rank: Array) -> None:
        """Measure each frame's noise, and from it what counts as an outlier."""
        at = self.spans[i]
        counts = np.maximum(self.counts[at], 1)
        step = kernels.sample_step(self.n, int(1024 * self.n / max(self.setup.measurements, 1)))
        seen = roles[:, ::step] != _MISSING
        samples = np.where(seen, Y[:, ::step] - low_rank[:, ::step], np.inf)
        deviation = kernels.robust_deviation(samples, seen.sum(axis=1))
        # A fit to few entries hides part of their noise.
        deviation *= np.sqrt(counts / np.maximum(counts - 2 * self.B.shape[1], 1))
        rounding = self.eps * np.sqrt(self.energies[at] / counts)
        deviation = np.where(seen.any(axis=1), np.maximum(deviation, rounding), rounding / self.eps)
        self.deviations[at] = deviation + np.sqrt(np.finfo(self.dtype).tiny)
        # A frame that seems far noisier than the rest is more likely full of outliers.
        typical = 2 * np.sqrt(self.plan.level) or np.inf
        limits = np.minimum(self.deviations[at], np.sqrt(typical * self.deviations[at]))
        limits, bound = _HALF_WEIGHT * limits, self.setup.bound
        if bound is not None and 0 < bound < self.n:
            sizes = np.abs(Y - low_rank) / self._noise * (roles != _MISSING)
            runner_up = np.partition(sizes, -bound - 1, axis=1)[:, -bound - 1]
            limits = np.maximum(limits, runner_up * (1 + 8 * self.eps))
        too_short = (counts < 16) & (bound is None)  # no median tells outliers there
        self.limits[at] = np.where(too_short | (bound == 0), np.inf, limits)

    def _weigh(
        self, i: int, residual: Array, by_entry: Array | None = None, width: float = 1.0
    ) -> tuple[Array, Array]:
        """Write the weighted residuals; return the weights and `_reweigh`'s sums for each frame."""
        at, (Y, roles) = self.spans[i], self._grid(i)
        _expand(self.B[at], self.basis, residual)
        self._set_limits(i, Y, roles, residual)
        weights = self._weights[i] if i in self._weights else np.empty(Y.shape, self.real)
        by_frame = np.zeros((len(Y), 5))
        by_entry = np.zeros((2, self.n), self.real) if by_entry is None else by_entry
        deviations, limits = self.deviations[at], width * self.limits[at]
        _reweigh(
            Y,
            roles,
            deviations,
            limits,
            self._noise,
            1 / self.eps,
            self.plan.narrowing,
            residual,
            weights,
            by_frame,
            by_entry,
        )
        if self.chunks[i].keeps:
            self._weights[i] = weights
        return weights, by_frame

    def _visit(self, i: int, back: Array) -> None:
        at, r = self.spans[i], len(self.basis)
        widths = [1.0] * (1 + bool(r) * (self.stale + (self.plan.effort > 0)))
        if r and not self.B[at].any():
            # Least squares lands between the road and a lorry. Narrow weights choose the larger.
            widths = [1.0, 0.15, 0.15, 1.0]
        for turn, width in enumerate(widths, 1):
            by_entry = self._by_entry if turn == len(widths) else None
            weights, by_frame = self._weigh(i, back, by_entry, width)
            along = back @ self._trusted
            change = kernels.solve_normal(_grams(weights, self._pairs), along, self.eps)
            self.B[at] += change
        if r:
            _follow(change, self.basis, weights, back)
        self.losses[at], self.sizes[at], self.fitted[at] = by_frame.T[:3]
        self.held_errors[at], self.held_energies[at] = by_frame.T[3:]
        self.scatter[at] = self.deviations[at] ** 2 * (self.fitted[at] - self.sizes[at] - r)

    def _diagonal(self) -> Array:
        return self._by_entry[0]

    def _back_projection(self, i: int, back: Array) -> None:
        self._weigh(i, back)

    def _sparse(self, i: int) -> sparse.csr_array:
        at, (Y, roles) = self.spans[i], self._grid(i)
        residual = np.empty_like(Y)
        _expand(self.B[at], self.basis, residual)
        self._set_limits(i, Y, roles, residual)
        # Reported entries must exceed what the noisiest of n would reach by chance.
        chance = (np.sqrt(2 * np.log(self.n)) + 0.5) * self.deviations[at]
        dust = 50 * min(self.setup.tolerance, 1e-6) * np.sqrt(self.energies[at] / self.n)
        limits = np.max([self.limits[at], chance, dust], axis=0)
        np.subtract(Y, residual, out=residual)
        if not self.complete:
            residual *= roles != _MISSING
        standing, zeros = np.empty(self.n, self.real), np.zeros(self.n, self.dtype)
        width = self.width if self.setup.bound is None else 0
        noise = np.maximum(_BOUNDED * self._noise, 1) if width else self._noise
        for row, limit in zip(residual, limits, strict=True):
            kernels.evidence(zeros, row / noise, 1 / limit, 1.0, width, standing)
            row *= standing > 1
        places, values, sizes = kernels.compress(residual)
        return to_csr(places, values, sizes, self.n)


def _expand(B: Array, basis: Array, out: Array) -> None:
    if len(basis) == 1:  # matmul takes a slow path here
        np.multiply(B, basis, out=out)
    else:
        np.matmul(B, basis, out=out)


def _pair_products(rows: Array) -> tuple[Array, Array, Array]:
    first, second = np.tril_indices(len(rows))
    return first, second, rows[first].conj() * rows[second]


def _grams(weights: Array, pairs: tuple[Array, Array, Array]) -> Array:
    """Each frame's weighted Gram matrix of the rows behind `pairs`, from one product."""
    first, second, products = pairs
    lower, r = weights @ products.T, first.max(initial=-1) + 1
    gram = np.empty((len(weights), r, r), products.dtype)
    gram[:, second, first] = lower.conj()
    gram[:, first, second] = lower
    return gram


@kernel
def _reweigh(
    Y: Array,
    roles: Array,
    deviations: Array,
    limits: Array,
    noise: Array,
    far: float,
    narrowing: float,
    residual: Array,
    weights: Array,
    by_frame: Array,
    by_entry: Array,
) -> None:
    """Turn the low-rank part in `residual` into weighted residuals, and sum up.

    For each frame: squared residual, outliers, fitted entries, and the held-out error and energy.
    An outlier cannot be predicted, so its error is weighted too. For each entry: its weights, and
    how far its clipped residuals exceed those of normal noise.
    """
    real = weights.dtype.type
    one, clip, mean, most = real(1), real(SPREAD_CLIP), real(SPREAD_MEAN), real(far)
    total, spread = by_entry[0], by_entry[1]
    for k in range(len(Y)):
        y, role, out, weight = Y[k], roles[k], residual[k], weights[k]
        per_deviation, per_limit = real(1 / deviations[k]), real(1 / limits[k])
        for h in range(len(y)):
            out[h] = y[h] - out[h]
            weight[h] = np.sqrt(square(out[h])) / noise[h]
        outliers = fitted = real(0)
        for h in range(len(y)):
            used, size = (
                real(role[h] == _FITTED),
                min(weight[h] * per_limit * min(noise[h], real(narrowing)), most),
            )
            spread[h] += used * (min(weight[h] * per_deviation, clip) - mean)
            weight[h] = one / (one + size * size)
            outliers += used * real(size > one)
            fitted += used
        loss = held_error = held_energy = real(0)
        for h in range(len(y)):
            used, held = real(role[h] == _FITTED), real(role[h] == _HELD)
            error = weight[h] * square(out[h])
            loss += used * error * weight[h]
            held_error += held * error
            held_energy += held * square(y[h])
            weight[h] *= used
            out[h] *= weight[h]
            total[h] += weight[h]
        by_frame[k, 0], by_frame[k, 1], by_frame[k, 2] = loss, outliers, fitted
        by_frame[k, 3], by_frame[k, 4] = held_error, held_energy


@kernel
def _follow(change: Array, basis: Array, weights: Array, residual: Array) -> None:
    """Bring weighted residuals up to date with a change of the coefficients."""
    for k in range(len(residual)):
        out, weight = residual[k], weights[k]
        for i in range(len(basis)):
            step, row = change[k, i], basis[i]
            for h in range(len(out)):
                out[h] -= step * row[h] * weight[h]
