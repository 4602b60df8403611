"""The closing summary of a fit."""

from time import perf_counter
from typing import Any

import numpy as np

from ._terminal import report


def pace(n_frames: int, seconds: float) -> str:
    return f"{seconds:.1f} s ({n_frames / seconds:.1f} frames a second)"


class Summary:
    """Totals over the fits of one command: one fit, or one for each batch or slice."""

    def __init__(self) -> None:
        self._start = perf_counter()
        self._ranks: set[int] = set()
        self._iterations = self.n_frames = 0
        self._residual = self._holdout = 0.0
        self._held_frames = 0

    def add(self, model: Any) -> None:
        """Count the latest fit of `model`."""
        q = len(model.residuals_)
        self._ranks.add(model.rank_)
        self._iterations += model.n_iter_
        self.n_frames += q
        self._residual += float(np.square(model.residuals_).sum())
        if model.holdout_error_ is not None:
            self._holdout += q * float(model.holdout_error_) ** 2
            self._held_frames += q

    def show(self, more: dict[str, Any]) -> None:
        """Print the totals, and then `more`."""
        report(self.rows() | more)

    def rows(self) -> dict[str, Any]:
        seconds, held = perf_counter() - self._start, self._held_frames
        low, high = min(self._ranks), max(self._ranks)
        return {
            "rank": low if low == high else f"{low} to {high}",
            "iterations": self._iterations,
            "time": pace(self.n_frames, seconds),
            "fit residual": (self._residual / self.n_frames) ** 0.5,
            "held-out error": (self._holdout / held) ** 0.5 if held else None,
        }
