"""How kernels are compiled: serial, without the GIL, and cached on disk."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Reordering sums lets loops vectorise. NaN keeps its meaning, so bad input stays visible.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Explains the pause of a first run. Loading from the cache raises no event."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("lrsccs."):
            self.said = True
            print("lrsccs: compiling kernels; later runs reuse them.", file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
