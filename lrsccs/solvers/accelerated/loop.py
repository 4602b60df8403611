"""The accelerated solver's outer loop. It sees the frames only through sums over blocks."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ...parallel._runner import Runner
from ..common.monitor import Monitor
from ..common.solution import Solution
from ..common.task import Task
from .coordinator import Frames
from .messages import Sums
from .rank import RankSearch
from .report import Report
from .steps import ConjugateGradient, QuasiNewton

#: Every 41st measurement is held out until the rank is chosen and the fit stops gaining.
HOLD_OUT = 41


class Accelerated:
    """Alternates between a visit to all frames and a step of the basis."""

    def __init__(self, runner: Runner, task: Task, monitor: Monitor) -> None:
        self.task, self.monitor = task, monitor
        self.frames = Frames(runner, task)
        self.ranks = RankSearch(self.frames, task)
        self.report = Report(self.frames)
        self.steps = QuasiNewton() if task.few else ConjugateGradient(runner)
        self.stride, self.effort = HOLD_OUT, 0
        self.lowest = self.held_level = np.inf
        self.setbacks, self.last_ratio, self.relieved_at = 0, 1.0, np.inf
        self.searched = False  # the hardest search has been tried since the last real gain
        self._known: Array | None = None

    def resume(self, state: dict[str, Array]) -> None:
        """Start from what `state` gave for the same frames."""
        self._known = state.get("basis")

    def state(self) -> dict[str, Array]:
        return {"basis": self.task.layout.transform.adjoint(self.frames.basis)}

    def _start(self, known: Array | None = None) -> Array:
        """The first basis: from the data, or a `known` one, for which the frames catch up."""
        frames = self.frames
        if known is not None and len(known):
            basis = frames.rebase(self.task.layout.transform.forward(known[: self.task.rank]))
            frames.settle(basis, self.stride)
            return basis
        if self.task.thresholds:
            # Thresholding would take up a bright background, so a strong low-rank part goes first.
            basis = self.ranks.start(
                frames.basis, frames.visit(frames.basis, -1, self.stride), True
            )
            if len(basis):
                self.effort = -1
                return frames.rebase(basis)
        sums = frames.visit(frames.basis, 1, self.stride)
        return frames.rebase(self.ranks.start(frames.basis, sums))

    def run(self, after_visit: Callable[[], None] = lambda: None) -> Solution:
        frames, basis = self.frames, self._start(self._known)
        for left in reversed(range(self.task.max_iter)):
            sums = frames.visit(basis, self.effort, self.stride)
            self.report.note(sums, self.stride)
            after_visit()
            self.monitor.record(self.report.residual, len(basis), self.report.solution)

            ratio = self._ratio(sums)
            stalled = ratio > 1 - self._least_gain(len(basis))
            is_last_stage = not self.stride or (self.task.hurried and len(self.monitor.rows) > 10)
            finished = frames.is_exact(sums) or (stalled and self.searched and is_last_stage)
            if not left:
                near_rounding = self.report.residual < 100 * self.task.layout.eps
                return self.report.solution(finished or near_rounding)
            if self.effort < 0 and not finished:
                changed = (
                    self.ranks.complete(basis, sums)
                    if self.ranks.target
                    else self.ranks.dominant(basis, sums)
                )
                if changed is not None:
                    basis = frames.rebase(changed)
                    self.effort = 0 if self.ranks.target else -1
                    continue
                self.effort, ratio, stalled = 0, 0.0, False
            else:
                changed = self._relieve(sums) if finished or left % 4 == 0 else None
                if changed is None:
                    changed = self._new_rank(basis, sums, ratio, stalled or finished)
            if changed is not None:
                basis, self.effort, self.searched = frames.rebase(changed), 0, False
                self._forget()
                continue
            if finished and frames.is_exact(sums) and not frames.predicts_exactly(sums):
                # What was held out can be all that a frame knows of a component, such as its mean.
                basis, self.stride = frames.rebase(basis), 0
                self._forget()
                continue
            if finished:
                break

            if self._escalate(ratio, stalled):
                self._forget()
            if len(basis):
                basis = self.steps.step(basis, sums, frames.inverse_diagonal)
                if np.abs(basis @ basis.conj().T - np.eye(len(basis))).max() > 1:
                    frames.basis = basis
                    basis = frames.rebase(basis)
                    self.steps.reset()
        return self.report.solution(True)

    def _forget(self) -> None:
        """The problem has changed, so earlier steps and residuals say nothing about it."""
        self.lowest = self.held_level = np.inf
        self.steps.reset()

    def _ratio(self, sums: Sums) -> float:
        """The share of the lowest residual so far that is left, or 0 if it is too early to say."""
        ratio = sums.level / self.lowest if self.lowest else 1.0
        if not self.task.few and sums.held_level:
            # Thresholding can go on lowering the residual of a recording by fitting its noise.
            ratio = max(ratio, min(sums.held_level / self.held_level, 1.0) if ratio > 0.8 else 0)
            self.held_level = sums.held_level
        self.lowest = min(self.lowest, sums.level)
        # After an overshoot, the next steps mend matters.
        self.setbacks = self.setbacks + 1 if ratio > 1.05 else 0
        return 0.0 if 0 < self.setbacks < 4 else ratio

    def _least_gain(self, r: int) -> float:
        """Gains below this are small beside the noise that the fit absorbs anyway."""
        layout = self.task.layout
        absorbed = max(r, 1) * (layout.n + layout.q) / max(self.frames.survey.measurements, 1)
        if self.task.few:
            return min(0.02 * absorbed, 0.003)
        return 0.07 if self.task.hurried else 0.04

    def _relieve(self, sums: Sums) -> Array | None:
        """It costs the steps their memory, so small gains wait until the fit is exact."""
        if sums.level > 0.5 * self.relieved_at or self.task.hurried:
            return None
        changed = self.frames.relieve_crowding(sums, 0 if self.frames.is_exact(sums) else 0.1)
        if changed is not None:
            self.relieved_at = sums.level
        return changed

    def _new_rank(self, basis: Array, sums: Sums, ratio: float, stalled: bool) -> Array | None:
        changed = self.ranks.complete(basis, sums)
        if changed is not None or self.ranks.target is not None:
            return changed
        # Quasi-Newton steps are uneven, so one slow step says little.
        pace = min(ratio, 2 * self.last_ratio) if self.task.few else ratio
        self.last_ratio = ratio
        if not stalled and pace < (0.5 if self.task.few else 0.85):
            return None
        return self.ranks.revise(basis, sums, stalled)

    def _escalate(self, ratio: float, stalled: bool) -> bool:
        """Search harder as progress slows. True when the held-out measurements are let in."""
        if not self.task.few:
            self.searched = True
        elif self.effort == 2:
            self.searched = stalled
        elif 0 < ratio < 0.9:
            self.searched = False
        self.effort = int(self.task.few and ratio > 0.7)
        if stalled and not self.searched:
            self.effort = 2
        elif stalled and self.stride:
            self.stride = 0
            return True
        return False
