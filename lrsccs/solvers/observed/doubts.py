"""Reasons not to trust a fit of observed entries, as sentences for the user."""

import numpy as np

from ..common import doubts
from ..common.task import Task
from .columns import Columns
from .model import FactorModel
from .progress import Progress

#: With fewer, a third of a column can be outliers by chance.
_FEW_ROWS = 64
#: A column stands alone with this many times the noise variance of nine tenths of them.
_UNEVEN = 1e3


def doubts_about(
    task: Task, columns: Columns, model: FactorModel, rank: int, progress: Progress
) -> list[str]:
    layout = task.layout
    if not layout.peak:
        return []
    found = doubts.about_range(layout)
    found += doubts.about_coverage(int(np.count_nonzero(columns.counts == 0)), layout.n)
    if not found and rank > 1 and layout.measurements < layout.q * layout.n:
        found = doubts.about_thin_coverage(columns.counts, rank, progress.residual)
    if not found and task.rank is None:
        found = doubts.about_few_whole_frames(layout, progress.residual)
    return found or _about_uneven_fit(task, columns, model)


def _about_uneven_fit(task: Task, columns: Columns, model: FactorModel) -> list[str]:
    layout, noise = task.layout, model.noise[columns.varied]
    if task.bound == 0 or task.is_saturated or layout.q >= _FEW_ROWS or layout.is_picture:
        return []
    if noise.max() < _UNEVEN * np.quantile(noise, 0.9, method="higher"):
        return []
    return [
        "A few entries fit far worse than the rest. Unless they are that much noisier, they are "
        f"outliers in too many of the {layout.q} frames, and their low-rank part is wrong. Use "
        "more frames."
    ]
