"""Frames with thousands of sparse entries: matrix-free thresholding."""

import numpy as np

from ...._arrays import Array, for_kernels, real_type, squared_norms
from ....operators import MeasurementOperator
from ....operators._measurements import Measurements
from ..block import Block, Entries
from ..gains import mean_gains
from ..messages import Setup
from . import kernels as kernels

#: An entry stands out when its square is this many times the variance of the noise.
_BAR = 11.0


class ManyBlock(Block):
    """A visit takes one thresholded gradient step on each s_k, and solves for b_k."""

    def __init__(self, data: Measurements, first: int, setup: Setup) -> None:
        super().__init__(data, first, setup)
        self.width = kernels.image_width(data.operators.frame_shape)
        self.entries = [
            (np.zeros(0, np.int32), np.zeros(0, self.dtype), np.zeros(len(chunk), np.int64))
            for chunk in self.chunks
        ]
        self._cleaned: dict[int, Array] = {}
        self._changes: dict[int, Array] = {}
        #: Step sizes for s_k, in units of one over `gains`.
        self.steps = np.full(len(self.B), 0.8)

    def take_out(self, entries: Array, shift: Array) -> None:
        for i, at in enumerate(self.spans):
            rows = self._dense(i)
            rows[:, entries] -= self.B[at] @ shift
            self.entries[i] = kernels.compress(rows)
        self._cleaned.clear()
        self._changes.clear()

    def _visit(self, i: int, back: Array) -> None:
        chunk, at = self.chunks[i], self.spans[i]
        Y, operators = chunk.load()
        inner = operators._factor()[1]
        if self.whitening is None:
            self.gains[at] = mean_gains(inner, self.n, self.dtype)
        held = chunk.held(operators.counts, self.plan.stride)
        G = for_kernels(inner.project(np.arange(len(Y)), self.basis), self.dtype)
        G_held = G[held[0], :, held[1]]
        G[held[0], :, held[1]] = 0
        gram = np.zeros((len(Y), len(self.basis), len(self.basis)), self.dtype)
        kernels.fill_gram(G, gram)

        def misfit(cleaned: Array, solve: bool) -> Array:
            if solve:
                along = (G @ cleaned.conj()[..., None])[..., 0].conj()
                self.B[at] = kernels.solve_normal(gram, along, self.eps)
            residual = cleaned - (self.B[at, None] @ G)[:, 0]
            residual[held] = 0
            return residual

        cleaned = self._clean(i, Y, operators)
        if self.setup.bound != 0 and self.plan.effort >= 0:
            cleaned = self._step(i, Y, operators, cleaned, misfit(cleaned, self.stale))
        if chunk.keeps:
            self._cleaned[i] = cleaned
        residual = misfit(cleaned, True)
        inner._adjoint_into(residual, back)

        misses = cleaned[held] - np.einsum("hr,hr->h", G_held, self.B[at][held[0]])
        self.losses[at], self.sizes[at] = squared_norms(residual), self.entries[i][2]
        self.fitted[at] = self.counts[at] - np.bincount(held[0], minlength=len(Y))
        self.held_errors[at] = np.bincount(held[0], np.abs(misses) ** 2, len(Y))
        self.held_energies[at] = np.bincount(held[0], np.abs(Y[held]) ** 2, len(Y))

    def _step(
        self, i: int, Y: Array, operators: MeasurementOperator, cleaned: Array, residual: Array
    ) -> Array:
        """Update the chunk's sparse parts, and return the new y_k − A_k s_k."""
        at = self.spans[i]
        old, new = self._dense(i), for_kernels(operators._adjoint(residual), self.dtype)
        scale = np.divide(1, self.gains[at], np.zeros(len(Y)), where=self.gains[at] > 0)
        # Aliasing is the noise here. It falls as entries are found, and the support grows.
        samples = new[:, :: kernels.sample_step(self.n)]
        noise = (kernels.robust_deviation(samples) * scale) ** 2
        # Entries that were fitted hide their share of it.
        noise /= (1 - np.minimum(self.entries[i][2] / np.maximum(self.counts[at], 1), 0.5)) ** 2
        rounding = (4 * self.eps) ** 2 * self.energies[at] * scale / self.n
        noise = _BAR * np.maximum(noise, rounding) + np.finfo(self.dtype).tiny
        standing = np.empty(self.n, real_type(self.dtype))
        steps = self.steps[at] * scale
        if i in self._changes and self.plan.level:
            # Momentum helps the slow, smooth modes of large objects, and would slow a fast fall.
            momentum = 0.55 * (1 - self.plan.passing / self.plan.level) ** 4
            places, _, sizes = self.entries[i]
            shares = momentum * self.gains[at] / self.steps[at]
            kernels.add_momentum(places, self._changes[i], sizes, shares, new)
        for k, count in enumerate(self.counts[at]):
            kernels.evidence(old[k], new[k], scale[k], noise[k], self.width, standing)
            bound = min(count // 3, self.n - 1) if self.setup.bound is None else self.setup.bound
            bar = 1.0
            if np.count_nonzero(standing > 1) > bound:
                kernels.evidence(old[k], new[k], scale[k], noise[k], 0, standing)
                bar = float(np.partition(standing, -bound - 1)[-bound - 1])
            kernels.advance(old[k], new[k], steps[k], standing, bar)
        moved = squared_norms(new - old)

        updated = Y - operators._forward(new)
        # The curvature along this step sets the next one, and cuts this one if it overshot.
        bend = squared_norms(updated - cleaned) * scale
        ideal = np.divide(moved, bend, self.steps[at].copy(), where=(bend > 0) & (moved > 0))
        for k in np.flatnonzero(ideal < 0.5 * self.steps[at]).tolist():
            share = float(ideal[k] / self.steps[at][k])
            new[k] = (old[k] + share * (new[k] - old[k])) * (new[k] != 0)
            updated[k] = Y[k] - operators[k]._forward(new[k, None])[0]
        self.steps[at] = np.minimum(ideal, 1.2)
        places, values, sizes = self.entries[i] = kernels.compress(new)
        self._changes[i] = values - kernels.pick(old, places, sizes)
        return updated

    def _dense(self, i: int) -> Array:
        rows = np.empty((len(self.chunks[i]), self.n), self.dtype)
        kernels.expand(*self.entries[i], rows)
        return rows

    def _clean(self, i: int, Y: Array, operators: MeasurementOperator) -> Array:
        """y_k − A_k s_k."""
        if i in self._cleaned:
            return self._cleaned[i]
        return Y - operators._forward(self._dense(i)) if len(self.entries[i][0]) else Y

    def _back_projection(self, i: int, back: Array) -> None:
        Y, operators = self.chunks[i].load()
        inner = operators._factor()[1]
        residual = self._clean(i, Y, operators) - inner._forward(self.B[self.spans[i]] @ self.basis)
        residual[self.chunks[i].held(operators.counts, self.plan.stride)] = 0
        inner._adjoint_into(residual, back)

    def _entries(self, i: int) -> Entries:
        return self.entries[i]
