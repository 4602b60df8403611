"""The outer loop's view of all frames: it visits the blocks and keeps what they have in common."""

import numpy as np

from ..._arrays import Array, real_type
from ..._linalg import inverse_gram, orthonormal
from ...parallel._runner import Runner
from ..common.holdout import HoldOut
from ..common.task import Task
from .block import Block
from .messages import Plan, Search, Sums

#: Frames are weighted down above this many times the typical squared residual. That cap follows
#: only this power of its fall. Otherwise frames that lag because the basis is wrong where they
#: measure it would lose their say, and it would never be mended.
_CAP, _CAP_POWER = 4.0, 0.75
#: The basis's share of the level is taken as this power of the share that the last visit removed.
_EXCESS_POWER = 4
#: The energy counts up to this many times that of typical frames, or one huge entry would make
#: any fit look exact.
_MOST_ENERGY = 10.0
#: Held-out measurements of an exact fit can have this many times its squared residual.
_HELD_SLACK = 100.0
#: Frames have settled when a visit gains less than this. A loss of the second is an overshoot.
_SETTLED, _OVERSHOOT, _MOST_VISITS = 0.03, 0.2, 100
#: An entry that is measured this weakly beside the strongest is not measured.
_UNMEASURED = 1e-20


class Coordinator:
    """Nothing here grows with the number of frames."""

    def __init__(self, runner: Runner, task: Task, holdout: HoldOut | None) -> None:
        self.runner, self.task, self.holdout = runner, task, holdout
        self.survey = runner.total(Block.survey)
        layout = task.layout
        size = layout.transform.forward(np.zeros((1, layout.n), layout.dtype)).shape[1]
        self.basis = np.zeros((0, size), layout.dtype)
        #: The mean diagonal of A_kᴴ A_k, and its inverse where that exists.
        self.diagonal = self.inverse_diagonal = np.zeros(size, real_type(layout.dtype))
        #: Entries or frequencies that some frame measures; None until the first visit.
        self.reached: int | None = None
        self._level, self._cap, self._excess = np.inf, np.inf, 0.0
        self._is_calibrated = False
        self._gram = np.zeros((0, 0))
        typical = self.survey.level * self.survey.measurements
        self._negligible = task.tolerance**2 * min(self.survey.energy, _MOST_ENERGY * typical)

    def visit(self, search: Search | None, evens_leverage: bool = False) -> Sums:
        """Let every frame improve its b_k and s_k for `basis`."""
        leverage = None
        if evens_leverage and self._gram.any():
            leverage = inverse_gram(self._gram) * self.task.layout.q / len(self._gram)
        plan = Plan(search, self.holdout, self._level, self._cap, self._excess, leverage)
        sums = self.runner.total(Block.visit, self.basis, plan)
        self._check(sums)
        self._gram = sums.plain_gram
        start = max(self.survey.level, sums.level)
        before = min(self._level, start)
        fell = max(1 - sums.level / before, 0.0) if before else 0.0
        self._level, self._excess = sums.level, sums.level * fell**_EXCESS_POWER
        self._cap = _CAP * sums.level**_CAP_POWER * start ** (1 - _CAP_POWER)
        if sums.diagonal is not None:
            self._learn_diagonal(sums.diagonal)
        return sums

    def settle(self) -> Sums:
        """Visit with a fixed basis until the frames stop improving."""
        sums = self.visit(Search.THOROUGH)
        for _ in range(_MOST_VISITS):
            if self.is_exact(sums):
                break
            before, sums = sums, self.visit(Search.EXHAUSTIVE)
            gain = 1 - min(sums.residual / (before.residual or 1), sums.level / (before.level or 1))
            if -_OVERSHOOT <= gain < _SETTLED:
                break
        return sums

    def rebase(self, rows: Array) -> None:
        """Move to orthonormal rows with the span of `rows`, keeping the frames where they are."""
        basis = orthonormal(rows)[0]
        change = self.basis @ basis.conj().T
        self.runner.each(Block.rebase, change)
        is_known = len(self._gram) == len(change) == len(basis)
        self._gram = change.conj().T @ self._gram @ change if is_known else np.zeros((0, 0))
        self.basis = basis

    def is_exact(self, sums: Sums) -> bool:
        return sums.residual <= self._negligible

    def predicts_exactly(self, sums: Sums) -> bool:
        return self.is_exact(sums) and sums.held_error <= _HELD_SLACK * self._negligible

    def calibrate(self) -> None:
        """Tell the blocks how to whiten their back-projected residuals."""
        if not self._is_calibrated:
            self.runner.each(Block.calibrate, np.sqrt(self.inverse_diagonal))
            self._is_calibrated = True

    def unwhiten(self, rows: Array) -> Array:
        """Directions in the frames, from directions in the whitened residuals."""
        tiny = np.finfo(self.basis.dtype).tiny
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), tiny)
        return rows * np.sqrt(self.inverse_diagonal / (self.inverse_diagonal.max() or 1))

    def _check(self, sums: Sums) -> None:
        finite = sums.diagonal is None or np.isfinite(sums.diagonal).all()
        if not (finite and np.isfinite(sums.residual) and np.isfinite(sums.descent).all()):
            raise ValueError(
                "The operators give NaN or infinity. Check their entries, and that they are not "
                f"too large for {real_type(self.basis.dtype).name}."
            )

    def _learn_diagonal(self, diagonal: Array) -> None:
        self.diagonal = mean = diagonal / self.task.layout.q
        inverse = np.divide(1, mean, np.zeros_like(mean), where=mean > _UNMEASURED * mean.max())
        self.inverse_diagonal = inverse.astype(real_type(self.basis.dtype))
        self._is_calibrated = False
        if self.reached is None:
            self.reached = int(np.count_nonzero(diagonal))
            self.calibrate()
