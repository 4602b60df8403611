"""Let a model drift with the rows of a stream."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...operators._measurements import Measurements
from ...parallel._threads import ThreadRunner
from ..common.solution import Solution
from ..common.task import Task
from . import packed
from .block import ObservedBlock, Sums
from .encode import Encoder, ObservedSolution

#: In rows: keeps the loadings of a column that is no longer observed where they are.
_PRIOR = 1e-3


class ObservedTracker:
    """Online EM for the loadings (Cappé and Moulines, 2009). The noise waits for the next fit."""

    def __init__(self, known: Solution, rows: float) -> None:
        """The model counts for as much as `rows` rows."""
        self._model, self._rank = Encoder.of(known).model, len(known.basis)
        # The factors are standard normal, so each column's Σ E[xᴴ x] starts as a multiple of I.
        size = len(self._model.loadings)
        self._grams = np.zeros((size * (size + 1) // 2, 1))
        self._grams[packed.diagonal(size)] = rows

    def follow(
        self, known: Solution, data: Measurements, task: Task, n_jobs: int | None
    ) -> Solution:
        """Fit a batch, and then learn from it. `known` is the last fit from scratch."""
        model = self._model
        basis, change = model.components(self._rank)
        encoder = Encoder(model, change)
        with ThreadRunner(data, partial(ObservedBlock, task=task), n_jobs) as runner:
            sums = runner.total(ObservedBlock.visit, model, model.robust_noise, None)
            fits, lost = encoder.gather(runner)
        self._learn(sums, task.decay ** len(data))
        return ObservedSolution(
            np.ascontiguousarray(basis, task.layout.dtype),
            fits,
            known.converged,
            known.holdout_error,
            lost,
            error=known.error,
            entry_noise=known.entry_noise,
            encoder=encoder,
        )

    def _learn(self, sums: Sums, kept: float) -> None:
        loadings = self._model.loadings
        self._grams = kept * self._grams + sums.grams
        inverses = self._grams.copy()
        packed.invert(inverses, len(loadings), _PRIOR)
        left = sums.cross - packed.multiply(sums.grams.astype(loadings.dtype), loadings)
        moved = replace(self._model, loadings=loadings + packed.multiply(inverses, left))
        self._model = moved.truncated(self._rank)
