"""Reasons not to trust a fit that need no truth, as sentences for the user."""

from .solution import FrameFits, Solution
from .task import Layout


def about_model(layout: Layout, rank: int, entries: int, overfits: bool = False) -> list[str]:
    """What the operators and the size of the model tell, whichever solver fitted it."""
    if layout.measurements >= layout.q * layout.n or not layout.peak:
        return []
    doubts = []
    if layout.fingerprint is not None and layout.q > 1 and not layout.pointwise:
        doubts.append(
            "All frames seem to have the same operator, which reveals nothing outside its row "
            "space. Measure each frame with a different one."
        )
    unknowns = rank * (layout.n + layout.q - rank) + entries
    if unknowns > 0.9 * layout.measurements or overfits:
        doubts.append(
            f"The fit only interpolates the measurements: it has {unknowns} unknowns for "
            f"{layout.measurements} of them. Measure more, or lower rank or sparsity."
        )
    return doubts


def with_doubts(solution: Solution, layout: Layout) -> Solution:
    """Complete the solution of a solver that passes no verdict of its own."""
    assert isinstance(solution.frames, FrameFits)
    solution.doubts += about_model(layout, len(solution.basis), solution.frames.sparse.nnz)
    return solution


def about_prediction(holdout_error: float) -> list[str]:
    if holdout_error <= 0.5:
        return []
    return [
        f"The fit predicts held-out measurements poorly (relative error {holdout_error:.2f}). "
        "There are too few measurements, the operators are not those that took them, or the "
        "frames are not low rank plus sparse."
    ]


def about_coverage(unseen: int, n: int) -> list[str]:
    if unseen <= 0:
        return []
    return [
        f"{unseen} of the {n} entries or frequencies of a frame are never measured, and cannot be "
        "recovered. Vary the sampling between frames to cover them."
    ]
