"""A block of frames: it owns their y_k, A_k, b_k and s_k, and answers with small sums."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._arrays import Array, real_type, runs, squared_norms
from ...operators._measurements import Measurements
from ...parallel._runner import add_up
from ..common.solution import FrameFits, relative
from .chunk import Chunk
from .messages import Plan, Setup, Sums, Survey
from .observability import Sight
from .regression import Regression, regress

_BUFFER_BYTES = 2**25 + 2**22
#: Sparse rows: the places and values of their entries, row after row, and how many each has.
Entries = tuple[Array, Array, Array]


class Block:
    """What both kinds of block share. A basis is handed over transformed, as `_factor` says.

    Frames are visited a chunk at a time, few enough to stay in the cache. A subclass defines
    `_visit`, `_back_projection` and `_entries` for one chunk.
    """

    def __init__(self, data: Measurements, first: int, setup: Setup) -> None:
        self.setup = setup
        q, _, self.n = data.operators.shape
        size = max(self._chunk_frames(data), 1)
        self.spans = list(runs(q, size))
        self.chunks = [
            Chunk(data[at], first + at.start, setup.unit, setup.seed) for at in self.spans
        ]
        energies, counts = [], []
        for chunk in self.chunks:
            Y, operators = chunk.load()
            energies.append(squared_norms(Y))
            counts.append(operators.counts)
        self.dtype, self.real = Y.dtype, real_type(Y.dtype)
        self.eps = float(np.finfo(self.real).eps)
        self.energies, self.counts = np.concatenate(energies), np.concatenate(counts)

        # Back-projections wait here for one large product. If all fit, `probe` reuses them.
        width = operators._factor()[1].shape[2]
        together = max(_BUFFER_BYTES // (size * width * self.dtype.itemsize), 1)
        self._groups = list(runs(len(self.chunks), together))
        self._buffer = np.empty((min(q, together * size), width), self.dtype)

        self.B = np.zeros((q, 0), self.dtype)
        self.basis = np.zeros((0, width), self.dtype)
        self.stale = True  # whether the b_k belong to quite another basis
        self.whitening: Array | None = None
        self.importance = setup.decay ** (setup.frames - 1.0 - first - np.arange(q))
        # For each frame, as of the last visit:
        self.losses, self.spare = self.energies.copy(), self.counts.astype(float)
        self.scatter = self.losses  # by which frames are weighted; a subclass may be more robust
        self.fitted = self.counts.astype(float)  # measurements not held out
        self.sizes = np.zeros(q, np.int64)  # sparse entries
        self.weights, self.held_errors, self.held_energies = np.zeros((3, q))
        self.gains = np.zeros(q)  # the mean squared norm of A_k's columns

    def survey(self) -> Survey:
        live = self.energies > 0
        logs = np.log(self.energies[live] / self.counts[live])
        totals = float(self.energies.sum()), int(self.counts.sum()), len(self.B)
        return Survey(*totals, float(logs.sum()), len(logs))

    def observed(self) -> Array | None:
        """In how many frames each entry is measured, if the operators only pick entries."""
        total = np.zeros(self._buffer.shape[1], self.real)
        return total if self._add_diagonal(np.ones(len(self.B), self.real), total) else None

    def calibrate(self, whitening: Array) -> None:
        """Learn one over the root of the mean diagonal of A_kᴴ A_k, over all blocks."""
        self.whitening = whitening

    def visit(self, basis: Array, plan: Plan) -> Sums:
        """Improve every b_k and s_k for this basis."""
        if len(basis) != self.B.shape[1]:
            self.B = np.zeros((len(self.B), len(basis)), self.dtype)
        self.basis, self.plan = basis, plan
        parts: list[Sums] = []
        for at, back in self._fill(self._visit):
            parts = [add_up([*parts, self._sums(at, back)])]
        parts[0].diagonal = self._diagonal()
        self.stale = False
        return parts[0]

    def rebase(self, change: Array) -> None:
        """Follow a change of basis: b_k becomes ``b_k @ change``."""
        self.B, self.stale = self.B @ change, True

    def curvature(self, direction: Array) -> float:
        """Σ w_k ‖A_k (b_k D)‖²."""
        total = 0.0
        for chunk, at in zip(self.chunks, self.spans, strict=True):
            moved = chunk.load()[1]._factor()[1]._forward(self.B[at] @ direction)
            total += float(self.weights[at] @ squared_norms(moved))
        return total

    def residual_moments(self, level: float) -> tuple[Array, Array, float, float]:
        """For the E of `probe` and B scaled alike: Bᴴ E, Bᴴ B, Σ ‖E_k‖² and Σ ‖E_k‖⁴."""
        parts: list = []
        for at, E, scale in self._capped(level):
            pieces = runs(len(E), 2**17 // E.shape[1])
            norms = np.concatenate([squared_norms(E[at] * self.whitening) for at in pieces]) * scale
            weighted = self.B[at].conj().T * scale
            cross = (weighted.astype(self.dtype) @ E) * self.whitening
            parts = [add_up([*parts, (cross, weighted @ self.B[at], norms.sum(), norms @ norms)])]
        return parts[0]

    def residual_sum(self, level: float) -> Array:
        """The sum of the whitened, back-projected residuals, capped at `level`."""
        parts = [np.sqrt(scale).astype(self.real) @ E for _, E, scale in self._capped(level)]
        return add_up(parts) * self.whitening

    def probe(self, vectors: Array, level: float) -> Array:
        """``vectors @ Eᴴ @ E``; E is the whitened back-projected residuals, capped at `level`."""
        whitened, total = (vectors * self.whitening).conj(), np.zeros_like(vectors)
        for _, E, scale in self._capped(level):
            total += ((E @ whitened.T).conj().T * scale.astype(self.real)) @ E
        return total * self.whitening

    def entry_counts(self) -> Array:
        """In how many frames each entry is an outlier."""
        places = np.concatenate([self._entries(i)[0] for i in range(len(self.chunks))])
        return np.bincount(places, minlength=self.n).astype(np.int32)

    def regress(self, entries: Array, shift: Array, scale: Array, floor: float) -> Regression:
        """One round of `common_part`."""
        if np.isinf(scale).all():
            parts = (to_csr(*self._entries(i), self.n)[:, entries] for i in range(len(self.chunks)))
            self._columns = np.concatenate([part.toarray() for part in parts])
        return regress(self.B, self._columns, shift, scale, floor)

    def take_out(self, entries: Array, shift: Array) -> None:
        """The basis has gained `shift` at `entries`, and the s_k lose as much."""

    def moments(self) -> Array:
        """Bᴴ B, without weights."""
        B = self.B.astype(np.result_type(self.B, float))
        return B.conj().T @ B

    def lone_gram(self, inverse_gram: Array) -> tuple[int, Array]:
        """How many frames have a component to themselves, and their share of `Sums.gram`."""
        alone = self._are_alone(inverse_gram)
        B = self.B[alone]
        return len(B), (B.conj().T * self.weights[alone]) @ B

    def lost(self, level: float, inverse_gram: Array, sight: Sight | None) -> tuple[int, Array]:
        """The number of frames, and those with an outsize residual or too few measurements."""
        stands_out = (self.scatter > 100 * level * self.spare) & (
            self.losses > (1e3 * self.setup.tolerance) ** 2 * self.energies
        )
        interpolated = self._are_alone(inverse_gram) | (self.spare < 1) & (self.counts < self.n)
        is_lost = stands_out | interpolated | (self.sizes > 0.9 * self.counts)
        if sight is not None:
            is_lost |= np.concatenate([sight.is_blind(self._project(c)) for c in self.chunks])
        return len(self.B), np.flatnonzero(is_lost)

    def fits(self, change: Array) -> FrameFits:
        """The frames' fits in the user's units, with b_k as ``b_k @ change``."""
        outliers = sparse.vstack([self._sparse(i) for i in range(len(self.chunks))], format="csr")
        outliers.data *= self.setup.unit
        residuals = relative(self.losses, self.energies)
        return FrameFits(self.B @ change * self.setup.unit, sparse.csr_array(outliers), residuals)

    def _project(self, chunk: Chunk) -> Array:
        """The fitted measurements of the basis."""
        operators = chunk.load()[1]
        projected = operators._factor()[1].project(np.arange(len(chunk)), self.basis)
        frames, places = chunk.held(operators.counts, self.plan.stride)
        projected[frames, :, places] = 0
        return projected

    def _are_alone(self, inverse_gram: Array) -> Array:
        """A component that rests on one frame fits all of that frame's measurements."""
        leverage = self.weights * np.vecdot(self.B, self.B @ inverse_gram).real
        return (leverage > 0.97) & (self.counts < self.n)

    def _chunk_frames(self, data: Measurements) -> int:
        """Few enough frames that their temporary arrays stay in the cache."""
        return 2**18 // max(data.operators.shape[1:])

    def _visit(self, i: int, back: Array) -> None:
        """Update chunk i and its frames' records, and write its A_kᴴ r_k, transformed."""
        raise NotImplementedError

    def _back_projection(self, i: int, back: Array) -> None:
        """Write again what the last visit wrote."""
        raise NotImplementedError

    def _entries(self, i: int) -> Entries:
        """The chunk's sparse parts."""
        raise NotImplementedError

    def _sparse(self, i: int) -> sparse.csr_array:
        rows, at = to_csr(*self._entries(i), self.n), self.spans[i]
        # An exact fit still holds chance entries the size of its rounding errors.
        dust = (50 * min(self.setup.tolerance, 1e-6)) ** 2 * self.energies[at]
        scale, sizes = self.gains[at] * np.minimum(self.counts[at], 100), np.diff(rows.indptr)
        rows.data[np.abs(rows.data) ** 2 * scale.repeat(sizes) < dust.repeat(sizes)] = 0
        rows.eliminate_zeros()
        return rows

    def _fill(self, write: Callable[[int, Array], None]) -> Iterator[tuple[slice, Array]]:
        """Each run of frames that fits the buffer, with what `write` put there."""
        for group in self._groups:
            start, stop = self.spans[group.start].start, self.spans[group.stop - 1].stop
            for i in range(group.start, group.stop):
                write(i, self._buffer[self.spans[i].start - start : self.spans[i].stop - start])
            yield slice(start, stop), self._buffer[: stop - start]

    def _sums(self, at: slice, back: Array) -> Sums:
        B, energies, losses = self.B[at], self.energies[at], self.losses[at]
        spare = self.spare[at] = self.fitted[at] - self.sizes[at] - B.shape[1]
        live = (spare >= 1) & (energies > 0)
        levels = (self.scatter[at] + self.eps**2 * energies)[live] / spare[live]
        weights = self.weights[at]
        weights[:] = 0
        weights[live] = np.minimum(self.plan.cap / levels, 1) * self.importance[at][live]
        weighted = B.conj().T * weights
        gram = plain_gram = weighted @ B
        weight = float(weights.sum())
        if self.plan.leverage is not None:
            weights *= 1.5 / (0.5 + np.vecdot(B, B @ self.plan.leverage).real)
            weighted = B.conj().T * weights
            gram = weighted @ B
        held = self.counts[at] - self.fitted[at]
        holding = live & (held > 0)
        misses = (self.held_errors[at] + self.eps**2 * energies)[holding] / held[holding]
        return Sums(
            descent=weighted.astype(self.dtype) @ back,
            gram=gram,
            plain_gram=plain_gram,
            weight=weight,
            loss=float(weights @ losses),
            residual=float(losses.sum()),
            log_level=float(np.log(levels).sum()),
            live=len(levels),
            entries=int(self.sizes[at].sum()),
            held=int(held.sum()),
            held_error=float(self.held_errors[at].sum()),
            held_energy=float(self.held_energies[at].sum()),
            held_loss=float(weights @ self.held_errors[at]),
            log_held=float(np.log(misses).sum()),
            holding=len(misses),
        )

    def _diagonal(self) -> Array | None:
        """Weighted where it is known, or an entry that only doubted frames see would never mend."""
        total = np.zeros(self._buffer.shape[1], self.real)
        if self._add_diagonal(self.weights.astype(self.real), total):
            return total
        return np.full(len(total), self.weights @ self.gains) if self.whitening is None else None

    def _add_diagonal(self, weights: Array, total: Array) -> bool:
        return all(
            chunk.load()[1]._factor()[1]._add_diagonal(weights[at], total)
            for chunk, at in zip(self.chunks, self.spans, strict=True)
        )

    def _capped(self, level: float) -> Iterator[tuple[slice, Array, Array]]:
        """Runs of frames, their back-projections, and the squared scales that cap them."""
        kept = [(slice(None), self._buffer)] if len(self._groups) == 1 else None
        for at, E in kept or self._fill(self._back_projection):
            allowed = level * np.maximum(self.spare[at], 0)
            capped = relative(allowed, np.maximum(self.scatter[at], allowed)) ** 2
            yield at, E, capped * self.importance[at]


def to_csr(places: Array, values: Array, sizes: Array, n: int) -> sparse.csr_array:
    """Rows of n entries from their places and values, listed row after row."""
    starts = np.concatenate([[0], np.cumsum(sizes)])
    rows = sparse.csr_array((values, places, starts), (len(sizes), n), copy=True)
    rows.sort_indices()
    return rows
