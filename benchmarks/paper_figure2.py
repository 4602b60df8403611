"""Figure 2: the error by iteration of each method, for small (S1) and mixed (S2) outliers."""

import paper_common as common


def main() -> None:
    args = common.parse_arguments(__doc__)
    cases = {kind: {"outliers": kind} for kind in ("S1", "S2")}
    methods = [common.ACCELERATED, common.PAPER, common.MODIFIED, common.CONVEX, common.LOW_RANK]
    runs = common.gaussian_runs(args, cases, methods, 5, lambda name, case: (case, name))
    common.report(runs, ("outliers", "method"), args.output)


if __name__ == "__main__":
    main()
