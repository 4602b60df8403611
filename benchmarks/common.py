"""What the benchmarks share: timing, tables and the real recordings."""

import argparse
import os
import time
import tracemalloc
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lrsccs import Measurements
from lrsccs.datasets import moving_phantom, uniform_mask
from lrsccs.io import read_video
from lrsccs.operators import FourierOperator


def arguments(description: str | None, sections: dict[str, Callable[..., None]]) -> Any:
    """Parse --quick, --output and the names of the sections to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, help="a folder for the plots")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    return args


def run(description: str | None, *sections: Callable[..., None]) -> None:
    """Run the sections that the command line asks for."""
    by_name = {section.__name__: section for section in sections}
    args = arguments(description, by_name)
    for name in args.sections or by_name:
        print(f"\n## {by_name[name].__doc__}\n", flush=True)
        by_name[name](args)


def timed(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    return work(*args), time.perf_counter() - start


def median_time(work: Callable[[], Any], repeats: int) -> float:
    """Seconds, after one run that is not counted."""
    work()
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def peak_bytes(work: Callable[..., Any], *args: Any) -> int:
    tracemalloc.start()
    work(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, row by row."""
    header = list(header)
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float | np.floating) else cell for cell in row]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def relative_error(X: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(X.reshape(truth.shape) - truth) / np.linalg.norm(truth))


def error_curve(model: Any, Y: Any, operators: Any, truth: np.ndarray) -> tuple[np.ndarray, ...]:
    """The error and the solver's time after each iteration."""
    errors = []

    def note(fitted: Any) -> None:
        errors.append(relative_error(fitted.reconstruct(), truth))

    model.fit(Y, operators, callback=note)
    errors[-1] = relative_error(model.reconstruct(), truth)
    return np.array(errors), model.history_["time"]


def data_path(name: str) -> Path:
    path = Path(os.environ.get("LRSCCS_DATA", "."), name)
    if not path.exists():
        raise SystemExit(f"Set LRSCCS_DATA to a folder that holds {name}.")
    return path


def recording(name: str, quick: bool) -> np.ndarray:
    """A video from the folder LRSCCS_DATA in single precision; the phantom in quick mode."""
    if quick:
        return 255 * sum(moving_phantom(60, (48, 64), random_state=0))
    return np.asarray(read_video(data_path(name)), np.float32)


def sketch(frames: np.ndarray, ratio: float, seed: int = 0) -> Measurements:
    """A share of each frame's Fourier coefficients, drawn uniformly."""
    operators = FourierOperator(uniform_mask(len(frames), frames.shape[1:], ratio, seed), real=True)
    return Measurements(operators.forward(frames), operators)
