"""New frames on the basis of a fitted MRI model."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._arrays import Array, real_type, squared_norms
from ...operators._measurements import Measurements
from ...operators._system import like_frames
from ...parallel._threads import ThreadRunner
from ..common.holdout import SCORE_STRIDE, HoldOut
from ..common.solution import FrameFits
from .block import MRIBlock
from .priors import Grid
from .solver import COOLING, NEGLIGIBLE, momentum

#: Iterations at the final threshold.
_AT_REST = 20


@dataclass
class MRIPrior:
    """What a fit knows of frames that it has not seen."""

    basis: Array
    coefficients: Array  # of the fitted frames
    threshold: float
    frame_shape: tuple[int, ...]


def encode(data: Measurements, prior: MRIPrior, n_jobs: int | None) -> FrameFits:
    """Fit each frame's coefficients and remainder, whatever other frames come with it."""
    return _run(data, prior, n_jobs, None)[0]


def held_out(data: Measurements, prior: MRIPrior, n_jobs: int | None) -> tuple[float, float]:
    """Squared error and energy of a fifth of the measurements, predicted from the rest."""
    return _run(data, prior, n_jobs, HoldOut(SCORE_STRIDE))[1]


def _run(
    data: Measurements, prior: MRIPrior, n_jobs: int | None, holdout: HoldOut | None
) -> tuple[FrameFits, tuple[float, float]]:
    data = like_frames(data, prior.basis.dtype)
    # In units of the final threshold.
    unit, grid = prior.threshold, Grid(prior.frame_shape)
    known = prior.coefficients / unit
    size = max(float(np.sqrt(squared_norms(known).mean() / prior.basis.shape[1])), 1.0)
    thresholds = np.maximum(
        size * COOLING ** np.arange(np.log(size) / -np.log(COOLING) + _AT_REST), 1
    )
    factory = partial(MRIBlock, grid=grid, unit=unit, holdout=holdout)
    with ThreadRunner(data, factory, n_jobs) as blocks:
        dtype = blocks.blocks[0].data.dtype
        U, centre = prior.basis.astype(dtype), known.mean(axis=0).astype(dtype)
        spread = (abs(known) ** 2).mean(axis=0).astype(real_type(dtype))
        B = B_old = np.tile(centre, (len(data), 1))
        for iteration, variance in enumerate((thresholds**2).tolist()):
            blocks.each(MRIBlock.descend, B + momentum(iteration) * (B - B_old), U)
            found = np.vstack(blocks.each(MRIBlock.correlate, U.conj()))
            B, B_old = centre + (found - centre) * (spread / (spread + variance)), B
            blocks.each(MRIBlock.shrink, B, U, variance, momentum(iteration + 1))
        fits = FrameFits.join(blocks.each(MRIBlock.fits, B, U, NEGLIGIBLE))
        error = sum(part[1].sum() for part in blocks.each(MRIBlock.descend, B, U))
        return fits, (error * unit**2, blocks.total(MRIBlock.held_energy) * unit**2)
