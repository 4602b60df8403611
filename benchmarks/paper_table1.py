"""Table I: the error after 10 iterations from m random Fourier coefficients of each frame."""

import argparse
from typing import Any

import numpy as np
import paper_common as common
from matplotlib.figure import Figure

from lrsccs.datasets import make_problem
from lrsccs.operators import FourierOperator

#: Babu and Vaswani, Table I: AltGDmin, L+S-Lin and AltGDmin-L+S for each m.
PUBLISHED = {
    40: (1, 0.6986, 0.4299),
    60: (1, 0.5054, 0.0366),
    80: (1, 0.3153, 0.0093),
    100: (1, 0.1749, 0.0037),
    150: (1, 0.0685, 0.0005),
    200: (0.9957, 0.0739, 0.0001),
    250: (0.9824, 0.0509, 0.0000),
    300: (0.9691, 0.0281, 0.0000),
}
PUBLISHED_NAMES = ("AltGDmin", "L+S-Lin", "AltGDmin-L+S")
CONVERGED = "accelerated, converged (median)"
#: Each column's method, and how it differs from the usual one.
COLUMNS: dict[str, tuple[str, dict[str, Any]]] = {
    "AltGDminLR": (common.LOW_RANK, {"max_iter": 10}),
    # Ten iterations are too few for penalties that start large and fade.
    "LSLinBaseline": (common.MODIFIED, {"max_iter": 10, "lambda_l": 0}),
    "paper, 65% rule": (common.PAPER, {"max_iter": 10, "rank": None, "energy_threshold": 0.65}),
    "paper": (common.PAPER, {"max_iter": 10}),
    "accelerated": (common.ACCELERATED, {"max_iter": 10}),
    CONVERGED: (common.ACCELERATED, {}),
}


def measure(m: int, args: argparse.Namespace) -> dict[str, float]:
    """One row of our columns."""
    errors: dict[str, list[float]] = {column: [] for column in COLUMNS}
    for trial in range(args.trials):
        q = 60 if args.quick else 400
        problem = make_problem(q, m, 400, rank=common.RANK, operator="fourier", random_state=trial)
        operators = FourierOperator(problem.operators.mask, real=args.real)
        for column, (name, settings) in COLUMNS.items():
            if name == common.ACCELERATED or trial < args.slow_trials:
                model = common.make_model(name, 5, n_jobs=args.n_jobs, **settings)
                errors[column].append(problem.error(model.fit_predict(problem.Y, operators)))
    return {c: float(np.median(e) if c == CONVERGED else np.mean(e)) for c, e in errors.items()}


def plot(ours: dict[int, dict[str, float]]) -> Figure:
    """The table's 10-iteration columns against m."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for i, column in enumerate(c for c in COLUMNS if c != CONVERGED):
        errors = [row[column] for row in ours.values()]
        axes.semilogy(list(ours), errors, f"C{i}o-", label=column)
    for i, (name, colour) in enumerate(zip(PUBLISHED_NAMES, ("C0", "C1", "C3"), strict=True)):
        errors = [PUBLISHED[m][i] or np.nan for m in ours]  # 0.0000 has no place on this axis
        axes.semilogy(list(ours), errors, f"{colour}x:", label=f"{name}, published")
    axes.set(xlabel="m", ylabel="mean relative error after 10 iterations")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    return figure


def main() -> None:
    args = common.parse_arguments(__doc__, ("--real", "tell the solvers that the frames are real"))
    ours = {m: measure(m, args) for m in ((150, 300) if args.quick else PUBLISHED)}
    headings = ["m", *(f"{name}, published" for name in PUBLISHED_NAMES), *COLUMNS]
    rows = [
        [str(m), *(f"{e:.4f}" for e in PUBLISHED[m])]
        + [f"{e:.4f}" if e >= 1e-3 else f"{e:.1e}" for e in row.values()]
        for m, row in ours.items()
    ]
    common.table(headings, rows)
    print(f"\nTrials: {args.trials} for the accelerated solver, {args.slow_trials} for the others.")
    if args.quick:
        print("The quick run has 60 frames, not 400: it does not compare with the published one.")
    if args.output:
        plot(ours).savefig(args.output, dpi=110)


if __name__ == "__main__":
    main()
