"""The outer loop's view of all frames: it visits the blocks and keeps what they have in common."""

import numpy as np

from ..._arrays import Array, real_type
from ...parallel._runner import Runner
from ..common.task import Task
from .block import Block
from .common_outliers import common_part, crowded_entries
from .messages import Plan, Sums, Survey
from .spectrum import inverse_gram, orthonormal


class Frames:
    """Nothing here grows with the number of frames."""

    def __init__(self, runner: Runner, task: Task) -> None:
        self.runner, self.task = runner, task
        self.survey: Survey = runner.total(Block.survey)
        layout = task.layout
        self.real = real_type(layout.dtype)
        size = layout.transform.forward(np.zeros((1, layout.n), layout.dtype)).shape[1]
        self.basis = np.zeros((0, size), layout.dtype)
        self.level, self.cap, self.passing = np.inf, np.inf, 0.0
        self.inverse_diagonal = np.zeros(size, self.real)
        #: How often, or how strongly, each entry is measured; empty until the first visit.
        self.observed: Array = np.zeros(0)
        self._whitening: Array | None = None
        # Measured against typical frames, or one huge entry would make any fit look exact.
        energy = min(self.survey.energy, 10 * self.survey.level * self.survey.measurements)
        self._negligible = task.tolerance**2 * energy
        self._fresh = False
        self._gram = np.zeros((0, 0))

    def visit(self, basis: Array, effort: int = 0, stride: int = 0, learn: bool = True) -> Sums:
        """Let every frame improve its b_k and s_k."""
        self.basis = basis
        leverage = self._leverage() if self.task.few and stride and learn else None
        levels = self.level, self.cap, self.passing
        plan = Plan(*levels, effort, stride, leverage)
        sums: Sums = self.runner.total(Block.visit, basis, plan)
        finite = sums.diagonal is None or np.isfinite(sums.diagonal).all()
        if not (finite and np.isfinite(sums.residual) and np.isfinite(sums.descent).all()):
            raise ValueError(
                "The operators give NaN or infinity. Check their entries, and that they are not "
                f"too large for {self.real.name}."
            )
        self._gram = sums.plain_gram
        start = max(self.survey.level, sums.level)
        before = start if self.level == np.inf and self.task.thresholds else self.level
        fell = 1 - sums.level / before if 0 < before < np.inf else 0.0
        self.level, self.passing = sums.level, sums.level * max(fell, 0.0) ** 4
        # The cap falls more slowly than the level. Otherwise frames that lag because the basis is
        # wrong where they measure it would lose their say, and it would never be mended.
        self.cap = 4 * sums.level**0.75 * start**0.25
        if sums.diagonal is not None:
            self._learn_diagonal(sums.diagonal)
        return sums

    def settle(self, basis: Array, stride: int = 0, learn: bool = True) -> Sums:
        """Visit with a fixed basis until the frames stop improving."""
        sums = self.visit(basis, 1, stride, learn)
        for _ in range(100):
            if self.is_exact(sums):
                break
            before, sums = sums, self.visit(basis, 1 + self.task.few, stride, learn)
            gain = 1 - min(sums.residual / (before.residual or 1), sums.level / (before.level or 1))
            overshot = self.task.thresholds and gain < -0.2
            if gain < 0.03 and not overshot:
                break
        return sums

    def rebase(self, rows: Array) -> Array:
        """Move to orthonormal rows with the span of `rows`, keeping the frames where they are."""
        basis = orthonormal(rows)[0]
        change = self.basis @ basis.conj().T
        self.runner.each(Block.rebase, change)
        is_known = len(self._gram) == len(change) == len(basis)
        self._gram = change.conj().T @ self._gram @ change if is_known else np.zeros((0, 0))
        self.basis = basis
        return basis

    def relieve_crowding(self, sums: Sums, least: float) -> Array | None:
        """A basis that takes over what most s_k share, if that is `least` of their entries."""
        layout, r = self.task.layout, len(self.basis)
        if not r or not sums.entries:
            return None
        entries = crowded_entries(self.runner, layout.q, r)
        if len(entries) * layout.q <= least * sums.entries:
            return None
        floor = sums.level * layout.n / float(self.diagonal.sum())
        shift = common_part(self.runner, entries, layout.q, r, floor).astype(layout.dtype)
        freed = shift.any(axis=0)
        if np.count_nonzero(freed) * layout.q <= least * sums.entries:
            return None
        self.runner.each(Block.take_out, entries[freed], shift[:, freed])
        rows = np.zeros((r, layout.n), layout.dtype)
        rows[:, entries] = shift
        self.basis = self.basis + layout.transform.forward(rows)
        return self.basis

    def is_exact(self, sums: Sums) -> bool:
        return sums.residual <= self._negligible

    def predicts_exactly(self, sums: Sums) -> bool:
        return sums.held_error <= 100 * self._negligible

    def is_picture(self) -> bool:
        """Whether neighbouring entries of the first component are alike, as pixels are."""
        row = self.task.layout.transform.adjoint(self.basis[:1]).ravel()
        if len(row) < 64:
            return False
        row = row - row.mean()
        return bool(abs(np.vdot(row[1:], row[:-1])) > 0.5 * np.vdot(row, row).real)

    def calibrate(self) -> Array:
        """Tell the blocks how to whiten their back-projected residuals."""
        if self._whitening is None or not self._fresh:
            self._whitening = np.sqrt(self.inverse_diagonal)
            self.runner.each(Block.calibrate, self._whitening)
            self._fresh = True
        return self._whitening

    def unwhiten(self, rows: Array) -> Array:
        """Directions in the frames, from directions in the whitened residuals."""
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(self.real).tiny)
        scale = np.sqrt(self.inverse_diagonal / (self.inverse_diagonal.max() or 1))
        return rows * scale

    def _leverage(self) -> Array | None:
        """Frames with an even say converge faster, but fit noise worse: it is not for the end."""
        if not self._gram.any():
            return None
        return inverse_gram(self._gram) * self.task.layout.q / len(self._gram)

    def _learn_diagonal(self, diagonal: Array) -> None:
        self.diagonal = mean = diagonal / self.survey.frames
        self.inverse_diagonal = np.divide(
            1, mean, np.zeros_like(mean), where=mean > 1e-20 * mean.max()
        )
        self.inverse_diagonal = self.inverse_diagonal.astype(self.real)
        self._fresh = False
        if not len(self.observed):
            self.observed = diagonal
            self.calibrate()
