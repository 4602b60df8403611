"""From the state of the blocks to a solution, with a verdict that needs no truth."""

import numpy as np

from ..._arrays import Array
from ..common import doubts
from ..common.solution import FrameFits, Solution
from .block import Block
from .coordinator import Frames
from .messages import Sums
from .observability import Sight
from .spectrum import inverse_gram, principal_axes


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
        axes, change = self._basis(frames.runner.total(Block.moments))
        parts = frames.runner.keep(Block.fits, change)
        inverse = inverse_gram(self.sums.gram)
        lost = frames.runner.each(Block.lost, self.sums.level, inverse, self._sight())
        starts = np.cumsum([0] + [count for count, _ in lost])[:-1]
        return Solution(
            basis=axes,
            frames=FrameFits.join(parts) if isinstance(parts, list) else parts,
            converged=converged,
            holdout_error=self.holdout_error,
            unrecovered=np.concatenate([s + at for s, (_, at) in zip(starts, lost, strict=True)]),
            doubts=self._doubts(len(axes)),
        )

    def _sight(self) -> Sight | None:
        """It costs a pass, which is spared where large matrices mix all entries anyway."""
        frames, layout, basis = self.frames, self.frames.task.layout, self.frames.basis
        is_large = layout.explicit and layout.measurements * layout.n > 2**22
        if is_large or not self.sums.gram.any():
            return None
        typical = (basis * frames.diagonal) @ basis.conj().T
        noise = max(self.sums.level, layout.eps * frames.survey.level)
        moments = self.sums.plain_gram / self.sums.weight
        return Sight.of(moments, typical, 10 * (1 + layout.n / layout.q) * noise)

    def _doubts(self, r: int) -> list[str]:
        frames, layout = self.frames, self.frames.task.layout
        is_exact = self.residual < max(100 * layout.eps**0.8, frames.task.tolerance)
        if not layout.peak:
            return []
        if layout.measurements >= layout.q * layout.n:
            found = doubts.about_range(layout)
            if found or frames.task.rank is not None:
                return found
            return doubts.about_few_whole_frames(layout, self.residual)
        held = 0.0 if is_exact else self.holdout_error or 0.0
        found = doubts.about_model(layout, r, self.sums.entries, self.overfits and held > 1e-2)
        found += doubts.about_prediction(held)
        found += doubts.about_coverage(layout.n - int(np.count_nonzero(frames.observed)), layout.n)
        # The rest would only repeat these in other words.
        if not found and r > 1 and (counts := frames.runner.total(Block.observed)) is not None:
            found = doubts.about_thin_coverage(counts, r, self.residual)
        return found or doubts.about_few_frames(layout, r, held, self.residual)
