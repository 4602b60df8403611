"""Warnings about fits that cannot be trusted."""

import warnings

from sklearn.exceptions import ConvergenceWarning

from .._arrays import Array
from ..solvers.solution import Solution


class RecoveryWarning(ConvergenceWarning):
    """The fit did not converge, or some or all of its frames cannot be trusted."""


def name_frames(frames: Array) -> str:
    """A short list of frames for a message."""
    shown = ", ".join(map(str, frames[:10]))
    return shown + (f" and {len(frames) - 10} more" if len(frames) > 10 else "")


def warn_about(solution: Solution, n_iter: int) -> None:
    """Raise a `RecoveryWarning` for each reason to doubt `solution`."""
    messages = list(solution.doubts)
    if not solution.converged:
        messages.append(
            f"The fit had not converged after {n_iter} iterations. Raise max_iter, or check "
            "history_ to see whether it is still improving."
        )
    if len(solution.unrecovered):
        messages.append(
            f"These frames were not recovered: {name_frames(solution.unrecovered)} (all are in "
            "unrecovered_frames_). They have too few measurements, more outliers than sparsity "
            "allows, or damaged data."
        )
    for message in messages:
        warnings.warn(message, RecoveryWarning, stacklevel=5)
