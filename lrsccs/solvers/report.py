"""From the state of the blocks to a solution, with a verdict that needs no truth."""

import numpy as np

from .._arrays import Array
from . import doubts
from .block import Sums
from .frames import Frames
from .solution import FrameFits, Solution
from .spectrum import principal_axes


class Report:
    """Follows a fit, and can give its solution after any visit."""

    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.holdout_error: float | None = None
        self.overfits = False

    def note(self, sums: Sums, stride: int) -> None:
        self.sums, energy = sums, self.frames.survey.energy
        self.residual = float(np.sqrt(sums.residual / energy)) if energy else 0.0
        if stride and sums.held:
            # Against the energy of all measurements: a few of them can hold most of it.
            mean = energy / self.frames.survey.measurements
            self.holdout_error = float(np.sqrt(sums.held_error / sums.held / mean)) if mean else 0.0
            self.overfits = sums.held_level > 25 * sums.level

    def _basis(self, moments: Array) -> tuple[Array, Array]:
        """The components as the user gets them, and the matching change of the coefficients."""
        rows = self.frames.task.layout.transform.adjoint(self.frames.basis)
        axes, change, _ = principal_axes(rows, moments)
        # Fix each axis's sign or phase, so that it does not depend on rounding.
        peaks = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
        phases = peaks / np.abs(peaks)
        return axes * phases.conj()[:, None], change * phases

    def solution(self, converged: bool = False) -> Solution:
        frames = self.frames
        axes, change = self._basis(frames.runner.total("moments"))
        parts = frames.runner.keep("fits", change)
        inverse = np.linalg.pinv(self.sums.gram, 1e-10, hermitian=True)
        lost = frames.runner.each("lost", self.sums.level, frames.task.tolerance, inverse)
        starts = np.cumsum([0] + [count for count, _ in lost])[:-1]
        return Solution(
            basis=axes,
            frames=FrameFits.join(parts) if isinstance(parts, list) else parts,
            converged=converged,
            holdout_error=self.holdout_error,
            unrecovered=np.concatenate([s + at for s, (_, at) in zip(starts, lost, strict=True)]),
            doubts=self._doubts(len(axes)),
            entry_noise=frames.entry_noise,
        )

    def _doubts(self, r: int) -> list[str]:
        layout = self.frames.task.layout
        if layout.measurements >= layout.q * layout.n or not layout.peak:
            return []
        is_exact = self.residual < 100 * layout.eps**0.8
        held = 0.0 if is_exact else self.holdout_error or 0.0
        overfits = self.overfits and held > 1e-2
        unseen = layout.n - int(np.count_nonzero(self.frames.observed))
        return [
            *doubts.about_model(layout, r, self.sums.entries, overfits),
            *doubts.about_prediction(held),
            *doubts.about_coverage(unseen, layout.n),
        ]
