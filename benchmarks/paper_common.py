"""What the scripts that repeat the experiments of Babu and Vaswani share."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import error_curve, table
from matplotlib.figure import Figure

from lrsccs import AltGDminLPS, AltGDminLR, LSLinBaseline, RecoveryWarning
from lrsccs.datasets import make_problem

RANK = 4
ACCELERATED = "AltGDminLPS, accelerated"
PAPER = "AltGDminLPS, paper"
MODIFIED = "LSLinBaseline, modified"
CONVEX = "LSLinBaseline, convex"
LOW_RANK = "AltGDminLR, paper"

#: For each panel and each of its lines, the trials' errors and times after each iteration.
Runs = dict[str, dict[str, list[tuple[np.ndarray, np.ndarray]]]]


def parse_arguments(description: str | None, *flags: tuple[str, str]) -> argparse.Namespace:
    """The options of all three scripts, and further `flags` as (name, help)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--trials", type=int, default=100, help="random problems (default: 100)")
    parser.add_argument(
        "--slow-trials", type=int, help="of which the other solvers get this many (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="one trial of a small problem")
    parser.add_argument("--n-jobs", type=int, default=-1, help="threads (default: all cores)")
    parser.add_argument("--output", type=Path, help="write the plot to this PNG file")
    for name, text in flags:
        parser.add_argument(name, action="store_true", help=text)
    args = parser.parse_args()
    if args.trials < 1 or (args.slow_trials is not None and args.slow_trials < 1):
        parser.error("--trials and --slow-trials must be at least 1")
    if args.output and not args.output.parent.is_dir():
        parser.error(f"--output: the folder {args.output.parent} does not exist")
    args.trials = 1 if args.quick else args.trials
    args.slow_trials = min(args.slow_trials or args.trials, args.trials)
    # The experiments stop solvers early and give them wrong models, and report the errors.
    warnings.simplefilter("ignore", RecoveryWarning)
    return args


def make_model(name: str, sparsity: int, **settings: Any) -> Any:
    """One of the methods, told the rank and the bound on the sparsity if it can use them."""
    settings = {"random_state": 0, "rank": RANK} | settings
    if name == LOW_RANK:
        return AltGDminLR(solver="paper", **settings)
    if name == MODIFIED:
        return LSLinBaseline(sparsity=sparsity, **settings)
    if name == CONVEX:  # without noise, smaller penalties are only better
        return LSLinBaseline(1e-9, **settings | {"rank": None})
    if name == PAPER:  # the paper iterates until only rounding is left
        return AltGDminLPS(sparsity=sparsity, solver="paper", tol=1e-15, **settings)
    return AltGDminLPS(sparsity=sparsity, **settings)


def gaussian_runs(
    args: argparse.Namespace,
    cases: dict[str, dict[str, Any]],
    methods: Sequence[str],
    sparsity: int,
    place: Callable[[str, str], tuple[str, str]],
) -> Runs:
    """Run each method on each case. `place` gives the panel and the line of a method and case."""
    shape, max_iter = ((80, 50, 80), 20) if args.quick else ((600, 80, 600), 200)
    runs: Runs = {}
    for trial in range(args.trials):
        for case, recipe in cases.items():
            problem = make_problem(*shape, rank=RANK, random_state=trial, **recipe)
            for name in methods if trial < args.slow_trials else [ACCELERATED]:
                model = make_model(name, sparsity, max_iter=max_iter, n_jobs=args.n_jobs)
                panel, line = place(name, case)
                curve = error_curve(model, problem.Y, problem.operators, problem.X)
                runs.setdefault(panel, {}).setdefault(line, []).append(curve)
    return runs


def report(runs: Runs, headings: tuple[str, str], output: Path | None) -> None:
    """Print how the runs ended, and plot their mean error against the iteration."""
    figure = Figure(figsize=(5.5 * len(runs), 4.2), layout="constrained")
    panels, rows = figure.subplots(1, len(runs), sharex=True, sharey=True, squeeze=False)[0], []
    for axes, (panel, lines) in zip(panels, runs.items(), strict=True):
        for line, trials in lines.items():
            curves = [errors for errors, _ in trials]
            lengths, last = [len(c) for c in curves], np.array([c[-1] for c in curves])
            held = [np.pad(c, (0, max(lengths) - len(c)), mode="edge") for c in curves]
            axes.semilogy(np.arange(max(lengths)) + 1, np.mean(held, axis=0), label=line)
            seconds = np.median([times[-1] for _, times in trials])
            errors = f"{last.mean():.1e}", f"{np.median(last):.1e}"
            solved = f"{np.sum(last < 1e-13)} of {len(last)}"
            rows.append([panel, line, *errors, solved, f"{np.median(lengths):g}", f"{seconds:.2f}"])
        axes.set(title=panel, xlabel="iteration")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("mean relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    columns = ["mean error", "median error", "below 1e-13", "median iterations", "median seconds"]
    table([*headings, *columns], rows)
    if output:
        figure.savefig(output, dpi=110)
