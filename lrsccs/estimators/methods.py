"""Which solver suits a task."""

from functools import partial

from ..solvers.accelerated.loop import Accelerated
from ..solvers.accelerated.tracker import Tracker
from ..solvers.common.method import Method
from ..solvers.common.task import Task
from ..solvers.observed.block import ObservedBlock
from ..solvers.observed.solver import ObservedSolver
from ..solvers.observed.tracker import ObservedTracker


def method_for(task: Task) -> Method:
    layout = task.layout
    unseen = layout.n / layout.m
    if layout.pointwise:
        # A table's loadings are as noisy as its cells, while a picture's background is plain.
        frames = (4 if layout.is_picture else 40) * unseen
        return Method(
            lambda task: partial(ObservedBlock, task=task),
            ObservedSolver,
            ObservedTracker,
            frames,
            is_cheap=not layout.is_picture,
        )
    return Method(
        lambda task: task.factory, Accelerated, Tracker, 4 * unseen, task.few, task.thresholds
    )
