"""Low rank + sparse with spatial priors, for anatomy.

Each iteration takes an accelerated gradient step on the frames, splits the result into factors
and a remainder, and filters both against a threshold. The threshold falls from the size of the
image to the noise level, which is read off measurements that the steps do not see.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._arrays import Array, squared_norms
from ..._linalg import orthonormal_factors
from ...operators._measurements import Measurements
from ...operators._system import System
from ...parallel._threads import ThreadRunner
from ..common.accuracy import Accuracy
from ..common.doubts import POOR
from ..common.holdout import FIT_STRIDE, HoldOut
from ..common.monitor import Monitor
from ..common.solution import FrameFits, Solution
from .block import MRIBlock
from .priors import Grid

#: The threshold shrinks by this factor in an iteration, down to this share of its start.
COOLING, LOWEST = 0.92, 2e-3
#: The threshold comes to rest at this many standard deviations of the noise.
_NOISE_MULTIPLE = 1.2
#: The noise is read off this quantile of the held-out squared errors: model error swells the rest.
_QUANTILE = 0.25
#: The threshold is at rest when it has kept this share of itself over so many iterations.
_AT_REST, _SPAN = 0.95, 5
#: FISTA's momentum is capped, because the problem changes under it.
_MOST_MOMENTUM = 0.9
#: The mean image is only a start, so conjugate gradients stop at this relative residual.
_MEAN_TOL = 1e-4
#: The detail that the filters remove, as a share of their threshold.
_LOST_DETAIL = 0.5
#: Iterations until the rank is full, the least and most that the threshold may take to come to
#: rest, and those that follow with the held-out measurements put back.
_GROWTH, _SOONEST, _LATEST, _POLISH = 28, 36, 100, 12
#: Entries of the remainder below this share of the threshold are not stored.
NEGLIGIBLE = 0.05


@dataclass
class MRISolution(Solution):
    """A fitted model with its final threshold, in the units of the frames."""

    threshold: float = 0.0


def momentum(iteration: int) -> float:
    return min(_MOST_MOMENTUM, iteration / (iteration + 3))


def peak(data: Measurements) -> float:
    """The size of the largest measurement, or 1 if there is none."""
    return float(abs(System(data).rows()).max()) or 1.0


def solve_mri(
    data: Measurements,
    monitor: Monitor,
    *,
    rank: int,
    smoothing: float,
    max_iter: int,
    n_jobs: int | None,
    seed: int,
) -> MRISolution:
    """Fit the model. `rank` counts the mean image and is at most min(q, n)."""
    q, _, n = data.operators.shape
    grid, unit, rng = Grid(data.operators.frame_shape), peak(data), np.random.default_rng(seed)
    factory = partial(MRIBlock, grid=grid, unit=unit, holdout=HoldOut(FIT_STRIDE, seed))
    empty, count = data.operators.counts == 0, data.operators.counts.sum()
    with ThreadRunner(data, factory, n_jobs) as blocks:
        back, back_energy, energy = blocks.total(MRIBlock.back_project)
        mean = _mean_image(blocks, back)
        size = float(np.sqrt(max(float(squared_norms(mean)), back_energy / q) / n)) or 1.0
        schedule = _Schedule(size, _NOISE_MULTIPLE * smoothing)
        B, U = np.ones((q, 1), mean.dtype), mean[None]
        B_old, U_old = B, U
        holdout_error, residual = None, 0.0

        def solution() -> MRISolution:
            coefficients, basis = orthonormal_factors(
                _fill_gaps(B, empty), U * blocks.blocks[0].data.support
            )
            parts = blocks.each(MRIBlock.fits, coefficients, basis, NEGLIGIBLE * schedule.threshold)
            error = _error(holdout_error, residual, schedule.threshold / size)
            is_inferred = count < q * n or not System(data).is_pointwise
            return MRISolution(
                basis,
                FrameFits.join(parts),
                converged=schedule.done,
                holdout_error=holdout_error,
                unrecovered=np.flatnonzero(empty),
                doubts=_doubts(holdout_error, error, n) if is_inferred else [],
                error=error,
                threshold=schedule.threshold * unit,
            )

        for iteration in range(max_iter):
            push = momentum(iteration)
            ahead = np.hstack([(1 + push) * B, -push * B_old]), np.vstack([U, U_old])
            residuals, errors, weights = zip(*blocks.each(MRIBlock.descend, *ahead), strict=True)
            held = np.concatenate(errors)
            if schedule.cooling and len(held) and energy:
                holdout_error = float(np.sqrt(held.mean() * count / energy))
            schedule.advance(held * np.concatenate(weights))
            if not schedule.cooling:
                blocks.each(MRIBlock.use_all)

            B_old, U_old, variance = B, U, schedule.threshold**2
            # Images join one by one, so that what moves fast is in the remainder before they can
            # overfit it.
            extra = min(rank, 2 + iteration * max(rank - 2, 0) // _GROWTH) - len(U)
            guess = np.vstack([U, rng.standard_normal((extra, n), np.float32)])
            for _ in range(2 if extra else 1):
                B = _time_courses(np.vstack(blocks.each(MRIBlock.correlate, guess.conj())))
                U = guess = blocks.total(MRIBlock.combine, B)
            tiles = grid.tiles(rng)
            for edges in (True, False):
                U = U - blocks.total(MRIBlock.basis_noise, U, tiles, q, variance, edges)
            blocks.each(MRIBlock.shrink, B, U, variance, momentum(iteration + 1))

            residual = float(np.sqrt(sum(residuals) / (energy or 1)))
            monitor.record(residual, len(U), solution)
            if schedule.done:
                break
        return solution()


class _Schedule:
    """Lowers the threshold until the noise holds it up."""

    def __init__(self, start: float, multiple: float) -> None:
        self.threshold, self._lowest, self._multiple = start, LOWEST * start, multiple
        self._past: list[float] = []
        self._polished = 0
        self.cooling = True

    @property
    def done(self) -> bool:
        return self._polished >= _POLISH

    def advance(self, held_out: Array) -> None:
        """Take the weighted squared errors on the held-out measurements."""
        if not self.cooling:
            self._polished += 1
            return
        # Squared noise follows an exponential law.
        noise = (
            np.sqrt(np.quantile(held_out, _QUANTILE) / -np.log1p(-_QUANTILE))
            if len(held_out)
            else 0.0
        )
        self.threshold = max(COOLING * self.threshold, self._multiple * float(noise), self._lowest)
        self._past.append(self.threshold)
        at_rest = len(self._past) >= _SOONEST and self.threshold > _AT_REST * self._past[-1 - _SPAN]
        self.cooling = not (at_rest or self.threshold == self._lowest or len(self._past) >= _LATEST)


def _mean_image(blocks: ThreadRunner, back: Array) -> Array:
    """The one image that best explains all frames."""

    def pooled(image: Array) -> Array:
        return blocks.total(MRIBlock.pooled, image)

    normal = LinearOperator((len(back),) * 2, pooled, dtype=back.dtype)
    return cg(normal, back, rtol=_MEAN_TOL, maxiter=blocks.blocks[0].data.pooled_steps)[0]


def _time_courses(correlations: Array) -> Array:
    """Orthonormal columns. The first is constant, so that the first image is the mean."""
    correlations[:, 0] = 1
    return np.linalg.qr(correlations)[0]


def _fill_gaps(B: Array, empty: Array) -> Array:
    """Give the frames without samples coefficients between those of their neighbours."""
    if empty.all() or not empty.any():
        return B
    seen = np.flatnonzero(~empty)
    return np.stack([np.interp(np.arange(len(B)), seen, b[seen]) for b in B.T], 1).astype(B.dtype)


def _error(holdout_error: float | None, residual: float, threshold: float) -> float:
    """What unseen samples miss beyond the fitted ones, and the detail that passed for noise."""
    gap = max((holdout_error or 0.0) ** 2 - residual**2, 0.0)
    return float(np.sqrt(gap + (_LOST_DETAIL * threshold) ** 2))


def _doubts(holdout_error: float | None, error: float, n: int) -> list[str]:
    if holdout_error is None or holdout_error < POOR:
        return Accuracy(error**2, 0.0, 0.0, 0, n).doubts([])
    return [
        f"The fit predicts unseen measurements with a relative error of {holdout_error:.2f}. "
        "Check that the mask, trajectory and coil maps belong to this k-space and that the time "
        "and coil axes are not swapped; otherwise the data are too few or too noisy."
    ]
