"""Components that do not belong. Each function returns the rest, or None if it finds none."""

import numpy as np

from ..._arrays import Array
from .block import Block
from .coordinator import Frames
from .messages import Sums
from .spectrum import inverse_gram, principal_axes


def without_noise(frames: Frames, basis: Array, sums: Sums, bar: float) -> Array | None:
    """Those that hold no more than fitted noise would."""
    layout = frames.task.layout
    noise = max(sums.level, sums.loss / frames.survey.measurements)
    axes, energies = _measured(frames, basis, sums)
    return _above(axes, energies, bar * noise * (np.sqrt(layout.n) + np.sqrt(layout.q)) ** 2)


def without_overfit(frames: Frames, basis: Array, sums: Sums) -> Array | None:
    """The weakest, if the fit predicts far worse than it fits, and by more than they hold."""
    mispredicted = sums.held_loss * frames.survey.measurements / sums.held if sums.held else 0.0
    if mispredicted <= 16 * sums.loss:
        return None
    axes, energies = _measured(frames, basis, sums)
    return _above(axes, energies, min(2 * mispredicted, 4 * energies.min()))


def without_lone(frames: Frames, basis: Array, sums: Sums) -> Array | None:
    """Those that single frames have to themselves."""
    runner, r = frames.runner, len(basis)
    if frames.task.layout.q < 4 * r:
        return None
    count, lone = runner.total(Block.lone_gram, inverse_gram(sums.gram))
    return principal_axes(basis, sums.gram - lone)[0][: r - count] if 0 < count < r else None


def _measured(frames: Frames, basis: Array, sums: Sums) -> tuple[Array, Array]:
    """The principal axes, and their energies in the measurements."""
    axes, _, energies = principal_axes(basis, sums.gram)
    return axes, energies * (np.abs(axes) ** 2 @ frames.diagonal)


def _above(axes: Array, energies: Array, least: float) -> Array | None:
    needed = max(int(np.count_nonzero(energies > least)), 1)
    return axes[:needed] if needed < len(axes) else None
