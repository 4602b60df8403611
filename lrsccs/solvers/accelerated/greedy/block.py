"""Frames with a few sparse entries: greedy search and exact least squares."""

import numpy as np

from ...._arrays import Array, squared_norms
from ....operators import MeasurementOperator
from ....operators._measurements import Measurements
from ..block import Block, Entries
from ..gains import mean_gains
from ..messages import Plan, Setup, Sums
from .least_squares import workspace
from .search import SLACK, Frames, Rules, refit, visit_matrices

#: The most entries per frame that exact least squares handles well.
MOST_ENTRIES = 128
#: A matrix-free operator's A_k is written out for a frame in trouble, up to this many entries.
_SMALL_MATRIX = 2**20


class FewBlock(Block):
    """With explicit matrices a visit reads each once; other operators go by batches."""

    def __init__(self, data: Measurements, first: int, setup: Setup) -> None:
        super().__init__(data, first, setup)
        automatic = min(setup.measurements // 3, MOST_ENTRIES)
        self.capacity = automatic if setup.bound is None else setup.bound
        self.frames = [self._allocate(*chunk.load()) for chunk in self.chunks]
        self.stride: int | None = None
        self._column_norms = np.zeros(0)
        self.attempts = np.zeros(len(self.B), np.int64)
        self.attempted_at = np.full(len(self.B), np.inf)

    def _chunk_frames(self, data: Measurements) -> int:
        _, m, n = data.operators.shape
        if data.operators._explicit and not data.operators._resident(data._measurement_type()):
            return 2**20 // (m * n)
        return super()._chunk_frames(data)

    def _allocate(self, Y: Array, operators: MeasurementOperator) -> Frames:
        slots = (len(Y), self.capacity + SLACK)
        return Frames(
            y=Y,
            used=np.zeros(Y.shape, self.real),
            held=np.zeros(Y.shape, bool),
            support=np.zeros(slots, np.int64),
            values=np.zeros(slots, self.dtype),
            size=np.zeros(len(Y), np.int64),
            residual=np.zeros_like(Y),
            held_error=np.zeros(len(Y)),
        )

    def calibrate(self, whitening: Array) -> None:
        super().calibrate(whitening)
        if self.chunks[0].data.operators._explicit and whitening.any():
            self.gains[:] = np.mean(whitening[whitening > 0].astype(float) ** -2)

    def visit(self, basis: Array, plan: Plan) -> Sums:
        if self.stride != plan.stride:
            self._hold_out(plan.stride)
        evidence = 2 * np.log(self.n) + 2  # what the best of n columns gets by chance, and more
        self._rules = Rules(
            bound=self.capacity,
            penalty=evidence / 2 + 1 if self.dtype.kind == "c" else evidence,
            patience=2 * max(plan.effort, 0),
            level=plan.level,
            # An entry that took up the basis's error would keep the basis from mending it.
            margin=0.3 * plan.passing,
        )
        capacity = len(basis) + self.capacity + SLACK
        self._work = workspace(capacity, max(f.y.shape[1] for f in self.frames), self.dtype)
        self._column_norms = np.zeros(self.n if self.whitening is None else 0)
        return super().visit(basis, plan)

    def _hold_out(self, stride: int) -> None:
        self.stride = stride
        for chunk, at, f in zip(self.chunks, self.spans, self.frames, strict=True):
            f.held[:] = False
            f.held[chunk.held(self.counts[at], stride)] = True
            f.used[:] = (np.arange(f.y.shape[1]) < self.counts[at, None]) & ~f.held
            self.held_energies[at] = squared_norms(f.y * f.held)
            self.fitted[at] = f.used.sum(axis=1, dtype=float)

    def _visit(self, i: int, back: Array) -> None:
        f, at, operators = self.frames[i], self.spans[i], self.chunks[i].load()[1]
        if self._work.residual.shape != f.y.shape[1:]:
            self._work = workspace(len(self._work.z), f.y.shape[1], self.dtype)
        restarts = self._restarts(at)
        if operators._explicit:
            weights = np.zeros(self.n, self.real) if self.whitening is None else self.whitening**2
            every, norms = np.arange(len(back)), self._column_norms
            self._search(i, every, operators, self.basis, weights, restarts, back, norms)
        else:
            self._visit_in_batches(i, operators, restarts, back)
        self.losses[at], self.sizes[at] = squared_norms(f.residual), f.size
        self.held_errors[at] = f.held_error

    def _diagonal(self) -> Array | None:
        if not self.chunks[0].data.operators._explicit:
            return super()._diagonal()
        return self._column_norms if len(self._column_norms) else None

    def _restarts(self, at: slice) -> Array:
        """How many fresh starts each frame gets: more each time, and only if it is in trouble."""
        level, tried = self.plan.level, self.attempted_at[at]
        troubled = self.losses[at] > 10 * level * np.maximum(self.spare[at], 1)
        due = (troubled & (level < 0.1 * tried) & (self.attempts[at] < 6)) | (self.plan.effort == 2)
        due &= (self.losses[at] > (100 * self.eps) ** 2 * self.energies[at]) & (self.capacity > 0)
        restarts = due * np.where(troubled, 8 << np.minimum(self.attempts[at], 5), 8)
        self.attempts[at] += due & troubled
        tried[due] = level
        return np.minimum(restarts, self.n)

    def _search(
        self,
        i: int,
        which: Array,
        operators: MeasurementOperator,
        basis: Array,
        weights: Array,
        restarts: Array,
        back: Array,
        norms: Array,
    ) -> None:
        # Kernels are compiled apart for writable arrays; a read-only view makes one serve all.
        A = operators._matrices(self.dtype).view(np.ndarray)
        A.flags.writeable = False
        f, B = self.frames[i], self.B[self.spans[i]]
        visit_matrices(
            self._work, f, which, A, basis, weights, restarts, self._rules, B, back, norms
        )

    def _visit_in_batches(
        self, i: int, operators: MeasurementOperator, restarts: Array, back: Array
    ) -> None:
        """Add the best columns, solve and prune, for as long as some frames' supports grow."""
        f, at, rules = self.frames[i], self.spans[i], self._rules
        transform, inner = operators._factor()
        active, before = np.arange(len(back)), np.full(len(back), -1)
        projected = inner.project(active, self.basis)
        if self.whitening is None:
            self.gains[at] = mean_gains(inner, self.n, self.dtype)
        for turn in range(self.capacity + 2):
            support = f.support[active, : f.size[active].max()]
            columns = [projected[active], operators.columns(active, support, self.dtype)]
            stacked = np.ascontiguousarray(np.concatenate(columns, axis=1), self.dtype)
            refit(self._work, f, active, stacked, self.B[at], rules)
            back[active] = inner[active]._adjoint(f.residual[active])
            active, before = active[f.size[active] > before[active]], f.size.copy()
            if not len(active) or not self.capacity:
                break
            gains = np.abs(transform.adjoint(back[active])) ** 2
            noise = squared_norms(f.residual[active]) / np.maximum(self.counts[at][active], 1)
            bar = 0.6 * rules.penalty * (noise + rules.margin) * self.gains[at][active]
            keen = (gains.max(axis=1) > bar) | (turn == 0 and rules.patience > 0)
            active, gains = active[keen], gains[keen]
            if not len(active):
                break
            for _ in range(min(SLACK if rules.patience else 2, self.n)):
                best = gains.argmax(axis=1)
                gains[np.arange(len(best)), best] = -1
                f.support[active, f.size[active]] = best
                f.size[active] += 1

        if operators.shape[1] * self.n <= _SMALL_MATRIX and restarts.any():
            basis, weights = transform.adjoint(self.basis), np.zeros(self.n, self.real)
            unused = np.empty((len(back), self.n), self.dtype)
            for which in np.flatnonzero(restarts)[:, None]:
                self._search(
                    i, which, operators[which], basis, weights, restarts, unused, np.zeros(0)
                )
            inner._adjoint_into(f.residual, back)

    def _back_projection(self, i: int, back: Array) -> None:
        self.chunks[i].load()[1]._factor()[1]._adjoint_into(self.frames[i].residual, back)

    def _entries(self, i: int) -> Entries:
        f = self.frames[i]
        filled = np.arange(f.support.shape[1]) < f.size[:, None]
        return f.support[filled], f.values[filled], f.size
