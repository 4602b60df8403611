"""Time and memory, against the floor that the machine sets."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from common import (
    error_curve,
    median_time,
    peak_bytes,
    recording,
    relative_error,
    run,
    sketch,
    table,
)
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from lrsccs import AltGDminLPS, LSLinBaseline, RecoveryWarning
from lrsccs.datasets import make_problem, moving_phantom

Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def show_curves(curves: Curves, levels: list[float], floor: float, unit: str, path: Any) -> None:
    """The time to reach each error, in units of `floor`."""
    rows, axes = [], Figure(figsize=(6.5, 4), layout="constrained").subplots()
    for name, (errors, times) in curves.items():
        reached = [times[errors <= level][:1] for level in levels]
        cells = [f"{t[0] / floor:.0f}" if len(t) else "not reached" for t in reached]
        rows.append([name, *cells, errors[-1], times[-1]])
        axes.loglog(times / floor, errors, label=name)
    table(["method", *(f"{unit} to {e:g}" for e in levels), "last error", "seconds"], rows)
    axes.set(xlabel=f"time, in {unit}", ylabel="relative error")
    axes.grid(alpha=0.3)
    axes.figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    if path:
        axes.figure.savefig(path, dpi=100)


def gaussian(args: Any) -> None:
    """n = q = 600, m = 80, r = 4, two outliers a frame"""
    problem = make_problem(*((100, 50, 100) if args.quick else ()), random_state=0)
    q, m, n = problem.operators.shape
    A = np.random.default_rng(0).standard_normal((q, m, n))
    truth, v = problem.X, np.ones(n)
    Y = (A @ truth[..., None])[..., 0]

    models = [AltGDminLPS(4, sparsity=5, n_jobs=n_jobs) for n_jobs in (2, 1)]
    models.append(AltGDminLPS(n_jobs=2))
    rounds = []
    for _ in range(1 if args.quick else 15):  # in turns, so that all meet the same disturbances
        one_pass = median_time(lambda: A.reshape(-1, n) @ v, 9)
        with threadpool_limits(1):
            serial_pass = median_time(lambda: A.reshape(-1, n) @ v, 5)
        time.sleep(0.2)  # BLAS threads spin for a while after their work
        fits = [median_time(partial(model.fit, Y, A), 1) for model in models]
        rounds.append([one_pass, serial_pass, *fits])
    one_pass, serial_pass, two, one, untold = np.median(rounds, axis=0)
    share = peak_bytes(lambda: models[0].fit(Y, A)) / A.nbytes
    error = relative_error(models[0].reconstruct(), truth)
    table(
        ["pass, ms", "fit, ms", "passes", "told nothing", "error", "memory beyond A"],
        [(1e3 * one_pass, 1e3 * two, two / one_pass, untold / one_pass, error, f"{share:.1%}")],
    )
    table(["one thread over two: the fit", "a pass"], [(one / two, serial_pass / one_pass)])

    many = 20 if args.quick else 1000
    methods = {
        "accelerated": models[0],
        "accelerated, told nothing": models[2],
        "paper": AltGDminLPS(4, sparsity=5, solver="paper", n_jobs=2),
        "LSLinBaseline, modified": LSLinBaseline(rank=4, sparsity=5, max_iter=many, n_jobs=2),
        "LSLinBaseline, convex": LSLinBaseline(1e-9, max_iter=many, n_jobs=2),
    }
    curves = {name: error_curve(model, Y, A, truth) for name, model in methods.items()}
    for name in list(methods)[:3]:  # watching empties the caches, which matters to short steps
        curves[name] = curves[name][0], methods[name].fit(Y, A).history_["time"]
    path = args.output and args.output / "speed.png"
    show_curves(curves, [1e-2, 1e-5, 1e-9, 1e-13], one_pass, "passes", path)


def high_rank(args: Any) -> None:
    """n = q = 600, m = 300, five outliers a frame"""
    shape, rows = (100, 60, 100) if args.quick else (600, 300, 600), []
    for r in [5] if args.quick else [20, 40]:
        problem = make_problem(*shape, rank=r, sparsity=5, random_state=0)
        for model in (AltGDminLPS(r, sparsity=5, n_jobs=2), AltGDminLPS(n_jobs=2)):
            seconds = median_time(partial(model.fit, problem.Y, problem.operators), 3)
            error = problem.error(model.reconstruct())
            rows.append((r, "both" if model.rank else "nothing", seconds, model.n_iter_, error))
    table(["r", "told", "seconds", "iterations", "error"], rows)


def video(args: Any) -> None:
    """100 frames of highway.avi from 20% of their Fourier coefficients"""
    frames = recording("highway.avi", args.quick)[:100]
    data, model = sketch(frames, 0.2), AltGDminLPS(n_jobs=2)
    rounds = [
        (
            median_time(lambda: scipy.fft.fft2(frames, workers=2), 9),
            median_time(lambda: model.fit(data), 1),
        )
        for _ in range(1 if args.quick else 5)
    ]
    fft, fit = np.median(rounds, axis=0)
    error = relative_error(model.reconstruct(), frames)
    table(
        ["FFT of all frames, ms", "fit, ms", "FFTs", "error", "rank"],
        [(1e3 * fft, 1e3 * fit, fit / fft, error, model.rank_)],
    )
    few = 3 if args.quick else 40
    told = {"rank": 1, "sparsity": 0.04, "n_jobs": 2}  # the paper's solver fails with rank 3
    methods = {
        "accelerated, told nothing": model,
        "paper": AltGDminLPS(solver="paper", max_iter=few, **told),
        "LSLinBaseline, modified": LSLinBaseline(0, max_iter=5 * few, **told),
        "LSLinBaseline, convex": LSLinBaseline(max_iter=5 * few, n_jobs=2),
    }
    curves = {name: error_curve(each, data, None, frames) for name, each in methods.items()}
    show_curves(curves, [0.1, 0.05, 0.02], fft, "FFTs", None)


def scaling(args: Any) -> None:
    """Ten times the frames, and ten times the pixels"""

    def dense(q: int, n: int) -> tuple:
        problem = make_problem(q, 80, n, rank=2, random_state=0)
        return problem.Y, problem.operators

    def fourier(q: int, n: int) -> tuple:
        shape = {6: (18, 20), 60: (60, 60), 600: (180, 200), 6000: (600, 600)}[n]
        return (sketch(sum(moving_phantom(q // 10, shape, random_state=0)), 0.2),)

    rows, size = [], 60 if args.quick else 600
    for make, sparsity in ((dense, 5), (fourier, 0.04)):
        costs = []
        for q, n in ((size, size), (10 * size, size), (size, 10 * size)):
            data, model = make(q, n), AltGDminLPS(2, sparsity=sparsity, max_iter=10, n_jobs=2)
            steps = [np.diff(model.fit(*data).history_["time"]) for _ in range(3)]
            memory = peak_bytes(lambda model=model, data=data: model.fit(*data))
            costs.append(np.array([np.median(np.concatenate(steps)), memory]))
        rows.append([make.__name__, *costs[1] / costs[0], *costs[2] / costs[0]])
    table(["operator", "frames: time", "frames: memory", "pixels: time", "pixels: memory"], rows)


_SEEDED = """
import re, sys, time
from lrsccs import AltGDminLPS
from lrsccs.datasets import make_problem
problem = make_problem(*map(int, sys.argv[1:]), rank=2, operator="gaussian", random_state=0)
start = time.perf_counter()
model = AltGDminLPS(2, sparsity=5, n_jobs=2).fit(problem.Y, problem.operators)
seconds = time.perf_counter() - start
error = problem.error(model.reconstruct())
# Unlike ru_maxrss, this peak is not inherited from the parent process.
with open("/proc/self/status") as status:
    print(int(re.search("VmHWM:(.*)kB", status.read())[1]) * 1024 / 1e9, seconds, error)
"""


def seeded(args: Any) -> None:
    """Gaussian matrices that are made from seeds instead of stored"""
    shape = (100, 50, 100) if args.quick else (2500, 100, 5000)
    printed = subprocess.check_output([sys.executable, "-c", _SEEDED, *map(str, shape)], text=True)
    table(
        ["matrices, GB", "peak of the process, GB", "seconds", "error"],
        [(8e-9 * np.prod(shape), *map(float, printed.split()))],
    )


_FIRST_FIT = """
from lrsccs import AltGDminLPS, datasets
problem = datasets.make_problem(100, 50, 100, random_state=0)
AltGDminLPS().fit(problem.Y, problem.operators)
"""


def startup(args: Any) -> None:
    """Seconds for a new process"""
    commands = {
        "lrsccs --help": ["-m", "lrsccs", "--help"],
        "lrsccs demo": ["-m", "lrsccs", "demo"],
        "a small fit with matrices": ["-c", _FIRST_FIT],
    }
    rows = []
    for name, command in list(commands.items())[: 1 if args.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            env, row = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}, [name]
            for _ in range(2):
                start = time.perf_counter()
                line = [sys.executable, *command]
                subprocess.run(line, env=env, cwd=folder, check=True, capture_output=True)
                row.append(time.perf_counter() - start)
        rows.append(row)
    table(["command", "first run", "second run"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RecoveryWarning)  # some fits are cut short on purpose
    run(__doc__, gaussian, high_rank, video, scaling, seeded, startup)
