"""Figure 1: the error by iteration for ρ = 2, 5, 6 and 7 outliers a frame, with the bound 7."""

from paper_common import ACCELERATED, PAPER, gaussian_runs, parse_arguments, report


def main() -> None:
    args = parse_arguments(__doc__)
    cases = {f"ρ = {rho}": {"sparsity": rho} for rho in (2, 5, 6, 7)}
    runs = gaussian_runs(args, cases, [PAPER, ACCELERATED], 7, lambda name, case: (name, case))
    report(runs, ("method", "outliers"), args.output)


if __name__ == "__main__":
    main()
