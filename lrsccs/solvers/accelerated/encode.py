"""Fit new frames on a basis that is already known."""

import numpy as np

from ..._arrays import Array
from ...operators._measurements import Measurements
from ...parallel._threads import ThreadRunner
from ..common.solution import FrameFits
from ..common.task import Layout, Task
from .block import Block
from .coordinator import Frames
from .messages import Sums

#: `held_out` predicts every fifth measurement.
_STRIDE = 5


def encode(data: Measurements, basis: Array, bound: int | None, n_jobs: int | None) -> FrameFits:
    """The b_k and s_k of each frame."""
    return settle(data, basis, bound, n_jobs)[0]


def held_out(
    data: Measurements, basis: Array, bound: int | None, n_jobs: int | None
) -> tuple[float, float]:
    """Squared error and energy of measurements that are predicted from the rest of their frame."""
    sums = settle(data, basis, bound, n_jobs, _STRIDE)[1]
    return float(sums.held_error), float(sums.held_energy)


def settle(
    data: Measurements,
    basis: Array,
    bound: int | None,
    n_jobs: int | None,
    stride: int = 0,
) -> tuple[FrameFits, Sums, Frames]:
    """Fit the frames on `basis`. Also returns the sums of the last visit, and its state."""
    if np.iscomplexobj(basis) and data.operators.real:
        raise ValueError(
            "The model was fitted to complex frames, but these operators have real=True. Use the "
            "same setting as in fit."
        )
    if np.iscomplexobj(basis) and data._measurement_type().kind != "c":
        data = Measurements(data.Y * np.complex64(1), data.operators)
    layout = Layout.of(data)
    task = Task(layout, bound, len(basis))
    with ThreadRunner(data, task.factory, n_jobs) as runner:
        frames = Frames(runner, task)
        rows = layout.transform.forward(np.array(basis, layout.dtype, order="C"))
        sums = frames.settle(rows, stride, learn=False)
        fits = FrameFits.join(runner.each(Block.fits, np.eye(len(basis), dtype=layout.dtype)))
    return fits, sums, frames
