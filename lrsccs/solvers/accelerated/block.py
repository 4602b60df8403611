"""A block of frames: it owns their y_k, A_k, b_k and s_k, and answers with small sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._arrays import Array, real_type, runs, squared_norms
from ...operators._measurements import Measurements
from ...parallel._runner import add_up
from ..common.solution import FrameFits, relative
from ..common.task import Task
from .chunk import Chunk
from .ledger import Ledger
from .messages import Plan, Sums, Survey

#: Numbers in the temporary arrays of a chunk, which then stay in the cache.
CHUNK_SIZE = 2**18
#: Back-projections wait in a buffer of this size for one large product.
_BUFFER_BYTES = 2**25 + 2**22
#: An exact fit still holds chance entries. They are dropped up to this many times its tolerance,
#: taken as at most the second number, and as spread over at most the third of the measurements.
_DUST, _COARSEST, _SPREAD = 50.0, 1e-6, 100
#: Sparse rows: the places and values of their entries, row after row, and how many each has.
Entries = tuple[Array, Array, Array]


class Block(ABC):
    """What all kinds of block share. The basis comes transformed, as `Maps.transform` says.

    A kind defines the abstract methods, each for one chunk of frames. What only one rule asks of
    a block is a function in that rule's module, such as `spectrum._probe`.
    """

    def __init__(self, data: Measurements, first: int, task: Task) -> None:
        self.task, layout = task, task.layout
        spans = list(runs(len(data), self._chunk_frames(data)))
        self.chunks = [Chunk(data, at, first, layout.unit) for at in spans]
        energies, counts = [], []
        for chunk in self.chunks:
            Y, A = chunk.load()
            energies.append(squared_norms(Y))
            counts.append(A.counts)
        importance = task.decay ** (layout.q - 1.0 - first - np.arange(len(data)))
        self.ledger = Ledger(
            np.concatenate(energies), np.concatenate(counts), importance, layout.eps
        )

        size, width = spans[0].stop, A.inner.shape[2]
        together = max(_BUFFER_BYTES // (size * width * Y.itemsize), 1)
        self._groups = list(runs(len(self.chunks), together))
        self._buffer = np.empty((min(len(data), together * size), width), Y.dtype)

        self.B = np.zeros((len(data), 0), Y.dtype)
        self.basis = np.zeros((0, width), Y.dtype)
        #: One over the root of the mean diagonal of A_kᴴ A_k. None during the first visit.
        self.whitening: Array | None = None
        #: What a rule keeps here between its calls. A visit clears it.
        self.scratch: dict[str, Array] = {}

    def survey(self) -> Survey:
        return self.ledger.survey()

    def calibrate(self, whitening: Array) -> None:
        self.whitening = whitening

    def visit(self, basis: Array, plan: Plan) -> Sums:
        """Improve every b_k and s_k for this basis."""
        if len(basis) != self.B.shape[1]:
            self.B = np.zeros((len(self.B), len(basis)), self.B.dtype)
        self.basis, self.plan = basis, plan
        self.scratch.clear()
        parts: list[Sums] = []
        for at, back in self._fill(self._visit):
            parts = [add_up([*parts, self.ledger.sums(at, self.B[at], back, plan)])]
        parts[0].diagonal = self._diagonal()
        return parts[0]

    def rebase(self, change: Array) -> None:
        """Follow a change of basis: b_k becomes ``b_k @ change``."""
        self.B = self.B @ change

    def back_projections(self) -> Iterator[tuple[slice, Array]]:
        """Runs of frames with their A_kᴴ r_k of the last visit, transformed."""
        if len(self._groups) == 1:
            return iter([(slice(None), self._buffer)])
        return self._fill(self._back_projection)

    def diagonal(self, weights: Array) -> Array | None:
        """That of Σ w_k A_kᴴ A_k, if the operators only pick entries or frequencies."""
        total = np.zeros(self._buffer.shape[1], real_type(self.B.dtype))
        weights = weights.astype(total.dtype)
        is_known = all(c.maps.inner.add_diagonal(weights[c.at], total) for c in self.chunks)
        return total if is_known else None

    def outliers(self, i: int) -> sparse.csr_array:
        """The s_k of chunk i."""
        places, values, sizes = self.entries(i)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        rows = sparse.csr_array(
            (values, places, starts), (len(sizes), self.task.layout.n), copy=True
        )
        rows.sort_indices()
        return rows

    def fits(self, change: Array) -> FrameFits:
        """The frames' fits in the user's units, with b_k as ``b_k @ change``."""
        ledger, unit = self.ledger, self.task.layout.unit
        S = sparse.csr_array(
            sparse.vstack([self.outliers(i) for i in range(len(self.chunks))], "csr")
        )
        dust = (_DUST * min(self.task.tolerance, _COARSEST)) ** 2 * ledger.energies
        scale, sizes = ledger.gains * np.minimum(ledger.counts, _SPREAD), np.diff(S.indptr)
        S.data[np.abs(S.data) ** 2 * scale.repeat(sizes) < dust.repeat(sizes)] = 0
        S.eliminate_zeros()
        S.data *= unit
        return FrameFits(self.B @ change * unit, S, relative(ledger.losses, ledger.energies))

    @abstractmethod
    def entries(self, i: int) -> Entries:
        """The s_k of chunk i."""

    @abstractmethod
    def take_out(self, entries: Array, shift: Array) -> None:
        """The basis has gained `shift` at `entries`, and the s_k lose as much."""

    @abstractmethod
    def _visit(self, i: int, back: Array) -> None:
        """Update chunk i and its frames in the ledger, and write its A_kᴴ r_k, transformed."""

    @abstractmethod
    def _back_projection(self, i: int, back: Array) -> None:
        """Write again what the last visit wrote."""

    def _chunk_frames(self, data: Measurements) -> int:
        return CHUNK_SIZE // max(data.operators.shape[1:])

    def _diagonal(self) -> Array | None:
        """Weighted where it is known, or an entry that only doubted frames see would never mend."""
        known = self.diagonal(self.ledger.weights)
        if known is None and self.whitening is None:
            return np.full(self._buffer.shape[1], self.ledger.weights @ self.ledger.gains)
        return known

    def _fill(self, write: Callable[[int, Array], None]) -> Iterator[tuple[slice, Array]]:
        """Each run of frames that fits the buffer, with what `write` put there."""
        for group in self._groups:
            start = self.chunks[group.start].at.start
            for i, chunk in enumerate(self.chunks[group], group.start):
                write(i, self._buffer[chunk.at.start - start : chunk.at.stop - start])
            yield slice(start, chunk.at.stop), self._buffer[: chunk.at.stop - start]
