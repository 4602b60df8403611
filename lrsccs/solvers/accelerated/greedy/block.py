"""Frames with a few sparse entries: greedy search and exact least squares."""

import numpy as np

from ...._arrays import Array, real_type, squared_norms
from ....operators._measurements import Measurements
from ....operators._system import Maps, System
from ...common.metric import Metric
from ...common.task import Task
from ..block import Block, Entries
from ..chunk import Chunk
from ..messages import Plan, Search, Sums
from .least_squares import workspace
from .search import SLACK, ActiveSets, Criteria, refit, visit_matrices

#: The most entries per frame that exact least squares handles well.
MOST_ENTRIES = 128
#: Without a bound, each entry has at least this many measurements.
_MEASUREMENTS_PER_ENTRY = 3
#: Matrices that must be made or written out take up to this many entries at a time.
_SMALL_MATRIX = 2**20
#: An entry's log-likelihood ratio must beat the 2 log n of the best of n columns by this much.
_BEYOND_CHANCE = 2.0
#: Entries are judged as if the noise held this share of the basis's error too. An entry that took
#: up that error would keep the basis from mending it.
_MARGIN = 0.3
#: Steps that a search takes past entries that do not stand out.
_PATIENCE = {None: 0, Search.ROUTINE: 0, Search.THOROUGH: 2, Search.EXHAUSTIVE: 4}
#: A frame is in trouble at this many times the level. It gets fresh starts each time the level
#: has fallen by as much: first the second number, and then twice as many, so many times.
_TROUBLE, _RESTARTS, _ATTEMPTS = 10.0, 8, 6
#: A frame whose residual is within this factor of rounding needs none.
_SOLVED = 100.0
#: Without matrices, a column is tried at this share of the evidence that it needs to stay, for the
#: others will add to it. A routine search tries the second number at once.
_PROMISING, _BATCH = 0.6, 2


class GreedyBlock(Block):
    """With explicit matrices a visit reads each once; other operators go by batches."""

    def __init__(self, data: Measurements, first: int, task: Task, *ridge: float) -> None:
        super().__init__(data, first, task, *ridge)
        automatic = min(task.layout.m // _MEASUREMENTS_PER_ENTRY, MOST_ENTRIES)
        self._capacity = automatic if task.bound is None else task.bound
        self._sets = [self._allocate(chunk.load()[0]) for chunk in self.chunks]
        self._is_explicit = self.chunks[0].maps.is_explicit
        self._column_norms = np.zeros(0)
        self._attempts = np.zeros(len(self.B), np.int64)
        self._attempted_at = np.full(len(self.B), np.inf)

    def calibrate(self, metric: Metric) -> None:
        super().calibrate(metric)
        if self._is_explicit and metric.weights.any():
            self.ledger.gains[:] = np.mean(metric.diagonal[metric.weights > 0])

    def visit(self, basis: Array, plan: Plan) -> Sums:
        if not hasattr(self, "plan") or plan.holdout != self.plan.holdout:
            self._hold_out(plan)
        n, dtype = self.task.layout.n, self.B.dtype
        evidence = 2 * np.log(n) + _BEYOND_CHANCE
        self._criteria = Criteria(
            bound=self._capacity,
            penalty=evidence / 2 + 1 if dtype.kind == "c" else evidence,
            patience=_PATIENCE[plan.search],
            level=plan.level,
            margin=_MARGIN * plan.excess,
        )
        capacity = len(basis) + self._capacity + SLACK
        self._work = workspace(capacity, max(sets.y.shape[1] for sets in self._sets), dtype)
        self._column_norms = np.zeros(n if self.metric is None else 0)
        return super().visit(basis, plan)

    def entries(self, i: int) -> Entries:
        sets = self._sets[i]
        filled = np.arange(sets.support.shape[1]) < sets.size[:, None]
        return sets.support[filled], sets.values[filled], sets.size

    def take_out(self, entries: Array, shift: Array) -> None:
        """The next visit solves for the values afresh."""

    def _chunk_frames(self, data: Measurements) -> int:
        A, (_, m, n) = Maps(data.operators), data.operators.shape
        if self.task.layout.is_coloured or (
            A.is_explicit and not A.is_resident(System(data).dtype)
        ):
            return _SMALL_MATRIX // (m * n)
        return super()._chunk_frames(data)

    def _allocate(self, Y: Array) -> ActiveSets:
        slots = (len(Y), self._capacity + SLACK)
        return ActiveSets(
            y=Y,
            used=np.zeros(Y.shape, real_type(Y.dtype)),
            held=np.zeros(Y.shape, bool),
            support=np.zeros(slots, np.int64),
            values=np.zeros(slots, Y.dtype),
            size=np.zeros(len(Y), np.int64),
            residual=np.zeros_like(Y),
            held_error=np.zeros(len(Y)),
        )

    def _hold_out(self, plan: Plan) -> None:
        ledger = self.ledger
        for chunk, sets in zip(self.chunks, self._sets, strict=True):
            sets.held[:] = False
            sets.held[chunk.held(plan.holdout)] = True
            sets.used[:] = (np.arange(sets.y.shape[1]) < ledger.counts[chunk.at, None]) & ~sets.held
            ledger.held_energies[chunk.at] = squared_norms(sets.y * sets.held)
            ledger.fitted[chunk.at] = sets.used.sum(axis=1, dtype=float)

    def _visit(self, i: int, back: Array) -> None:
        chunk, sets, ledger = self.chunks[i], self._sets[i], self.ledger
        if self._work.residual.shape != sets.y.shape[1:]:
            self._work = workspace(len(self._work.z), sets.y.shape[1], sets.y.dtype)
        A, restarts, n = chunk.maps, self._restarts(chunk.at), self.task.layout.n
        unknown = np.zeros(n, sets.used.dtype)
        if self._is_explicit:
            weights = unknown if self.metric is None else self.metric.weights**2
            every, norms = np.arange(len(back)), self._column_norms
            self._search(i, every, A, self.basis, weights, restarts, back, norms)
        else:
            self._visit_in_batches(chunk, A, sets, back)
            if A.shape[1] * n <= _SMALL_MATRIX and restarts.any():
                basis, unused = A.transform.adjoint(self.basis), np.empty((len(A), n), back.dtype)
                for which in np.flatnonzero(restarts)[:, None]:
                    self._search(i, which, A[which], basis, unknown, restarts, unused, np.zeros(0))
                A.inner.adjoint(sets.residual, back)
        ledger.losses[chunk.at], ledger.sizes[chunk.at] = squared_norms(sets.residual), sets.size
        ledger.held_errors[chunk.at] = sets.held_error

    def _back_projection(self, i: int, back: Array) -> None:
        self.chunks[i].maps.inner.adjoint(self._sets[i].residual, back)

    def _diagonal(self) -> Array | None:
        if not self._is_explicit:
            return super()._diagonal()
        return self._column_norms if len(self._column_norms) else None

    def _restarts(self, at: slice) -> Array:
        """How many fresh starts each frame gets: more each time, and only if it is in trouble."""
        level, losses = self.plan.level, self.ledger.losses[at]
        attempts, tried = self._attempts[at], self._attempted_at[at]
        troubled = losses > _TROUBLE * level * np.maximum(self.ledger.spare[at], 1)
        due = troubled & (_TROUBLE * level < tried) & (attempts < _ATTEMPTS)
        due |= self.plan.search is Search.EXHAUSTIVE
        due &= (losses > _SOLVED**2 * self.ledger.rounding[at]) & (self._capacity > 0)
        restarts = due * (_RESTARTS << troubled * np.minimum(attempts, _ATTEMPTS - 1))
        attempts += due & troubled
        tried[due] = level
        return np.minimum(restarts, self.task.layout.n)

    def _search(
        self,
        i: int,
        which: Array,
        A: Maps,
        basis: Array,
        weights: Array,
        restarts: Array,
        back: Array,
        norms: Array,
    ) -> None:
        # Kernels are compiled apart for writable arrays; a read-only view makes one serve all.
        matrices = A.matrices(self.B.dtype).view(np.ndarray)
        matrices.flags.writeable = False
        work, sets, B = self._work, self._sets[i], self.B[self.chunks[i].at]
        visit_matrices(
            work, sets, which, matrices, basis, weights, restarts, self._criteria, B, back, norms
        )

    def _visit_in_batches(self, chunk: Chunk, A: Maps, sets: ActiveSets, back: Array) -> None:
        """Add the best columns, solve and prune, for as long as some frames' supports grow."""
        at, criteria, dtype = chunk.at, self._criteria, back.dtype
        active, before = np.arange(len(back)), np.full(len(back), -1)
        projected = A.inner.project(self.basis)
        if self.metric is None:
            self.ledger.gains[at] = chunk.gains()
        for turn in range(self._capacity + 2):
            support = sets.support[active, : sets.size[active].max()]
            columns = [projected[active], A.columns(active, support, dtype)]
            stacked = np.ascontiguousarray(np.concatenate(columns, axis=1), dtype)
            refit(self._work, sets, active, stacked, self.B[at], criteria)
            back[active] = A.inner[active].adjoint(sets.residual[active])
            active, before = active[sets.size[active] > before[active]], sets.size.copy()
            if not len(active) or not self._capacity:
                break
            gains = np.abs(A.transform.adjoint(back[active])) ** 2
            noise = squared_norms(sets.residual[active]) / np.maximum(A.counts[active], 1)
            bar = criteria.penalty * (noise + criteria.margin) * self.ledger.gains[at][active]
            keen = (gains.max(axis=1) > _PROMISING * bar) | (turn == 0 and criteria.patience > 0)
            active, gains = active[keen], gains[keen]
            if not len(active):
                break
            for _ in range(min(SLACK if criteria.patience else _BATCH, A.shape[2])):
                best = gains.argmax(axis=1)
                gains[np.arange(len(best)), best] = -1
                sets.support[active, sets.size[active]] = best
                sets.size[active] += 1
