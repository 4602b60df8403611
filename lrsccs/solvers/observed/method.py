"""The solver for observed entries, as estimators and streams use it."""

from functools import partial

from ..common.method import Method
from ..common.task import Task
from .block import ObservedBlock
from .solver import ObservedSolver
from .tracker import ObservedTracker

#: A stream remembers this many cells for each loading. Those of a table are as noisy as its
#: cells, while a picture's background is plain.
_TABLE_CELLS, _PICTURE_CELLS = 40, 4


def observed(task: Task) -> Method:
    layout = task.layout
    cells = _PICTURE_CELLS if layout.is_picture else _TABLE_CELLS
    return Method(
        blocks=lambda task: partial(ObservedBlock, task=task),
        solver=ObservedSolver,
        tracker=ObservedTracker,
        frames_per_component=cells * layout.n / layout.m,
        is_cheap=not layout.is_picture,
    )
