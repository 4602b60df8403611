"""Choosing the rank: add what stands out of the residuals, keep what predicts unseen data."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, squared_norms
from ..common.task import Task
from ..paper.spectral import energy_rank, energy_window
from .block import Block
from .coordinator import Frames
from .messages import Sums
from .pruning import without_lone, without_noise, without_overfit
from .spectrum import Spectrum, residual_spectrum

#: More rank must take this share off the held-out error of a recording, for it costs time.
_GAIN = 0.35
#: A component that holds this share of the residual is part of the background.
_DOMINANT = 0.2
#: Strengths that fall by this factor have a gap, which moving objects do not make.
_GAP = 1.8
_MOST_RETREATS = 8


@dataclass
class _Trial:
    """A change of rank that must still prove itself."""

    basis: Array  # before it
    before: Sums
    gain: float  # the share by which the held-out error must fall


class RankSearch:
    """Proposes a new basis, or None, after a visit."""

    def __init__(self, frames: Frames, task: Task) -> None:
        self.frames, self.task, self.target = frames, task, task.rank
        self.rng = np.random.default_rng(task.seed)
        q, n = task.layout.q, task.layout.n
        # Most of the measurements must stay spare, or the fit would only interpolate them.
        self.most = int(max(min(0.7 * frames.survey.measurements / (n + q), q / 2, n / 2), 1))
        #: How far above the edge of the noise a component must be; small matrices scatter more.
        self.bar = 1.15 + 3 * min(q, n) ** (-2 / 3)
        #: Back-projection leaves a component this share of its energy, and spreads the rest.
        self.sampled = min(frames.survey.measurements / (q * n), 1.0)
        self.trial: _Trial | None = None
        #: The level at which more rank last failed to help.
        self.closed_at = np.inf
        self.probed_at, self.retreats = np.inf, 0
        #: The rank below which held-out measurements were predicted worse.
        self.needed = 1

    def start(self, empty: Array, sums: Sums, if_clear: bool = False) -> Array:
        """The first basis, from a visit without one. With `if_clear` it may stay empty."""
        layout, threshold = self.task.layout, self.task.energy_threshold
        if self.target is None and threshold is not None:
            window = energy_window((layout.q, layout.m, layout.n))
            strengths = self._look(sums, window + 4, steps=8).strengths[:window]
            self.target = energy_rank(np.maximum(strengths, 0), threshold)
        if self.target == 0 or (self.target is None and self.frames.is_exact(sums)):
            return empty
        # Sparse sampling can hide a dominant mean from the singular vectors, so it is tried first.
        self.frames.calibrate()
        mean = self.frames.runner.total(Block.residual_sum, 100 * sums.level)[None]
        share = squared_norms(mean)[0] / (layout.q * sums.residual or 1)
        if share > 0.3 + 1.5 * layout.n / self.frames.survey.measurements:
            return self.frames.unwhiten(mean)
        spectrum = self._look(sums, self._width(0))
        if if_clear and spectrum.strengths[0] < 2 * self.bar:
            return empty
        count = self.target or self._standing(spectrum, 0)
        if not count and sums.residual > 0.5 * self.frames.survey.energy:
            count = 1
        return self._extended(empty, spectrum, count)

    def dominant(self, basis: Array, sums: Sums) -> Array | None:
        """Add components that hold so much of the residual that thresholding would take them."""
        r = len(basis)
        if r >= self.most or self.frames.is_exact(sums):
            return None
        spectrum = self._look(sums, self._width(r), steps=3)
        shares = spectrum.shares / self.sampled
        stands_alone = 1 in spectrum.gaps(_GAP) and shares[0] > _DOMINANT / 2
        strong = int(np.count_nonzero(shares > _DOMINANT) or stands_alone)
        count = min(self._standing(spectrum, r), strong)
        return self._extended(basis, spectrum, count) if count else None

    def complete(self, basis: Array, sums: Sums) -> Array | None:
        """Bring the basis to the rank that was asked for."""
        if self.target is None or len(basis) >= self.target:
            return None
        spectrum = self._look(sums, self._width(len(basis)))
        return self._extended(basis, spectrum, self.target - len(basis))

    def revise(self, basis: Array, sums: Sums, stalled: bool) -> Array | None:
        """Shrink or grow the basis now that progress has slowed."""
        if self.target is not None:
            return None
        trial, self.trial = self.trial, None
        is_exact = self.frames.is_exact(sums)
        if trial and not is_exact and sums.held_level > (1 - trial.gain) * trial.before.held_level:
            if len(trial.basis) > len(basis):
                self.needed, self.closed_at = len(trial.basis), np.inf
                return trial.basis
            self.closed_at = trial.before.level
            if sums.held_level > trial.before.held_level:
                return trial.basis
        changed = self._without_spare(basis, sums)
        if changed is None and sums.held and not is_exact:
            changed = self._grown(basis, sums, stalled)
        return self._without_noise(basis, sums) if changed is None and stalled else changed

    def _grown(self, basis: Array, sums: Sums, stalled: bool) -> Array | None:
        r, closed = len(basis), sums.level > 0.01 * self.closed_at
        if closed or r >= self.most or not (stalled or sums.level < 0.5 * self.probed_at):
            return None
        spectrum = self._look(sums, self._width(r))
        count, gain = self._worth_trying(basis, spectrum)
        self.probed_at = np.inf if count else sums.level
        if not count:
            return None
        self.trial = _Trial(basis, sums, gain)
        return self._extended(basis, spectrum, count)

    def _worth_trying(self, basis: Array, spectrum: Spectrum) -> tuple[int, float]:
        """How many components of the spectrum to add, and what they must gain to stay."""
        count = self._standing(spectrum, len(basis))
        if self.task.few:
            return count, -0.1
        # Spikes above a gap are real.
        gaps = spectrum.gaps(2.5)
        if count in gaps:
            return count, -0.1
        if not self.frames.is_picture():
            return count, 0.02
        # A recording has no last rank: more always fits better, and in the end takes up the
        # moving objects.
        if len(gaps := spectrum.gaps(2.0)) and gaps[0] < count:
            return int(gaps[0]), 0.02
        promised = spectrum.shares[:count].sum() / self.sampled
        return count * (promised > _GAIN * min(len(basis) / 3, 1)), _GAIN

    def _without_spare(self, basis: Array, sums: Sums) -> Array | None:
        """Drop components that make up for misses in a few frames, and run wild in the rest."""
        if len(basis) <= self.needed or self.retreats >= _MOST_RETREATS:
            return None
        rows = without_lone(self.frames, basis, sums)
        if rows is None and (rows := without_overfit(self.frames, basis, sums)) is not None:
            self.trial = _Trial(basis, sums, -0.5)
        if rows is not None:
            self.retreats += 1
            if self.retreats > 2:
                self.closed_at = sums.level
        return rows

    def _without_noise(self, basis: Array, sums: Sums) -> Array | None:
        rows = without_noise(self.frames, basis, sums, self.bar) if len(basis) > 1 else None
        if rows is not None:
            self.closed_at = sums.level
        return rows

    def _width(self, r: int) -> int:
        """Vectors in the power method. Few enough that a worker sends little more than usual."""
        return self.target - r + 2 if self.target else min(max(r + 2, 6), self.most - r + 2)

    def _look(self, sums: Sums, count: int, steps: int = 4) -> Spectrum:
        measured = self.frames.calibrate() > 0
        return residual_spectrum(self.frames.runner, sums.level, count, measured, self.rng, steps)

    def _standing(self, spectrum: Spectrum, r: int) -> int:
        # Unrecovered strong components cast shadows, which must not be taken for weak ones.
        bar = max(self.bar, 0.1 * spectrum.strengths[0])
        return min(int(np.count_nonzero(spectrum.strengths > bar)), self.most - r)

    def _extended(self, basis: Array, spectrum: Spectrum, count: int) -> Array:
        rows = self.frames.unwhiten(spectrum.vectors[:count])
        rows = rows[np.abs(rows).max(axis=1, initial=0) > 0]
        filler = self.rng.standard_normal((count - len(rows), self.task.layout.n))
        filler = (
            self.task.layout.transform.forward(filler.astype(basis.dtype))
            if len(filler)
            else rows[:0]
        )
        return np.concatenate([basis, rows, filler])
