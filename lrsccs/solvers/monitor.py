"""Progress of a fit: its history, the progress bar and the user's callback."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
from tqdm.auto import tqdm

from .._arrays import Array
from .solution import Solution

Snapshot = Callable[[], Solution]


class Monitor:
    """A solver calls `record` once per iteration."""

    def __init__(
        self, verbose: int = 0, label: str = "", observer: Callable[[Solution], None] | None = None
    ) -> None:
        self.rows: list[tuple[float, float, int]] = []
        self._observer = observer
        self._bar = tqdm(desc=label, unit=" iterations", leave=False) if verbose else None
        self._start = perf_counter()

    def record(self, residual: float, rank: int, snapshot: Snapshot) -> None:
        """Note ‖Y − A(X)‖ / ‖Y‖. `snapshot` is called only if someone is watching."""
        now = perf_counter()
        self.rows.append((now - self._start, residual, rank))
        if self._bar is not None:
            self._bar.set_postfix_str(f"rank {rank}, residual {residual:.1e}", refresh=False)
            self._bar.update()
        if self._observer is not None:
            self._observer(snapshot())
            self._start += perf_counter() - now  # watching is not the solver's time

    def history(self) -> dict[str, Array]:
        time, residual, rank = np.array(self.rows).reshape(-1, 3).T
        return {"time": time, "residual": residual, "rank": rank.astype(np.int64)}

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
