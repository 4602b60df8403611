"""The accelerated solver, as estimators and streams use it."""

from functools import partial

from ..common.method import Method
from ..common.task import Task
from .kinds import kind_for
from .loop import Accelerated
from .tracker import Tracker

#: A stream remembers this many measurements for each unknown of the basis.
_OVERSAMPLING = 4


def accelerated(task: Task) -> Method:
    return Method(
        blocks=lambda task: partial(kind_for(task).block, task=task),
        solver=Accelerated,
        tracker=Tracker,
        frames_per_component=_OVERSAMPLING * task.layout.n / task.layout.m,
        is_cheap=kind_for(task).is_cheap,
        fits_batches_alone=kind_for(task).fits_batches_alone,
    )
