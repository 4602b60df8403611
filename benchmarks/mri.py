"""AltGDminMRI with its defaults against BART's pics and LSLinBaseline, each at its best weight.

The peers' weights are chosen by the error against the truth, which a user cannot do. Every run
has one thread, and --jobs of them go side by side. BART's time includes reading and writing its
files. Pincat.mat and highway.avi are looked for in the folder that LRSCCS_DATA names.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from time import perf_counter

import numpy as np
from joblib import Parallel, delayed
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from lrsccs import AltGDminMRI, LSLinBaseline, RecoveryWarning, datasets
from lrsccs.operators import FourierOperator, NonuniformFourierOperator

STEP = 3  # the ratio of neighbouring weights in a sweep
METHODS = {
    "llr": "BART, locally low rank",
    "tv": "BART, temporal TV",
    "ours": "AltGDminMRI",
    "lslin": "LSLinBaseline",
}


@dataclass
class Case:
    sequence: str
    sampling: str
    amount: int  # lines or spokes in a frame, or the acceleration of Cartesian lines
    noisy_coils: bool
    #: Where the sweeps start: the weights of llr, tv and lslin, and lslin's λ_S / λ_L.
    starts: tuple[float, float, float, float]


CASES = {
    "pincat4": Case("Pincat.mat", "golden", 4, False, (0.004, 0.003, 0.001, 4)),
    "pincat8": Case("Pincat.mat", "golden", 8, False, (0.002, 0.003, 0.0003, 4)),
    "pincat16": Case("Pincat.mat", "golden", 16, False, (0.001, 0.003, 0.0003, 4)),
    "radial": Case("small Pincat.mat", "radial", 6, True, (0.0017, 0.003, 0.001, 4)),
    "cartesian": Case("small Pincat.mat", "cartesian", 8, True, (0.002, 0.003, 0.001, 4)),
    "phantom": Case("phantom", "golden", 8, True, (0.004, 0.007, 0.003, 15)),
    "video": Case("highway.avi", "golden", 8, True, (0.005, 0.012, 0.004, 1.5)),
}


def shrink(X, factor):
    q, rows, _ = X.shape
    return X.reshape(q, rows // factor, factor, -1, factor).mean(axis=(2, 4))


def load(sequence, quick):
    """The frames, with a maximum of 1, or None if their file is missing."""
    path = Path(os.environ.get("LRSCCS_DATA", ".")) / sequence.split()[-1]
    if sequence == "phantom":
        X = sum(datasets.moving_phantom(30, (64, 64), random_state=0))
    elif not path.exists():
        return None
    elif path.suffix == ".mat":
        X = np.moveaxis(loadmat(path)["X"], -1, 0)
        X = shrink(X[:30], 2) if sequence.startswith("small") else X
    else:
        import av

        with av.open(str(path)) as video:
            frames = [f.to_ndarray(format="gray") for f in islice(video.decode(video=0), 300, 330)]
        X = shrink(np.array(frames)[:, :, 32:288], 4)
    X = shrink(X[:8], X.shape[2] // 32) if quick else X
    return (X / X.max()).astype(np.float32)


def measure(X, case):
    q, shape = len(X), X.shape[1:]
    maps = datasets.simulate_coil_maps(8, shape) if case.noisy_coils else None
    if case.sampling == "radial":
        spokes = datasets.radial_trajectory(q, case.amount, 2 * max(shape))
        operators = NonuniformFourierOperator(spokes, shape, maps)
    elif case.sampling == "golden":
        operators = FourierOperator(datasets.golden_angle_mask(q, shape, case.amount), maps)
    else:
        operators = FourierOperator(datasets.variable_density_mask(q, shape, case.amount, 0), maps)
    Y = operators.forward(X)
    if case.noisy_coils:  # 30 dB below the mean power of the samples
        sigma = np.sqrt(1e-3 * np.sum(abs(Y) ** 2) / operators.counts.sum() / 2)
        Y += sigma * (np.random.default_rng(0).normal(size=(*Y.shape, 2)) @ [1, 1j])
    return Y, operators


def nmse(X, found):
    """The field's error: each frame gets its best complex scale."""
    X, found = X.reshape(len(X), -1), found.reshape(len(X), -1).astype(complex)
    scales = np.vecdot(found, X) / np.maximum(np.vecdot(found, found).real, 1e-300)
    error = np.sum(abs(X - scales[:, None] * found) ** 2) / np.sum(X**2)
    return float(np.nan_to_num(error, nan=np.inf))


def write_cfl(path, array, axes):
    """Axis i of `array` becomes BART's axis ``axes[i]``."""
    array = np.moveaxis(
        array.reshape(array.shape + (1,) * (11 - array.ndim)), range(len(axes)), axes
    )
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(path.with_suffix(".cfl"))


def bart(Y, operators, options):
    """The frames from `bart pics`, and the seconds that it took."""
    q, shape = len(Y), operators.frame_shape
    maps = np.ones((1, *shape)) if operators.coil_maps is None else operators.coil_maps
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cfl(folder / "maps", maps, (3, 0, 1))
        if isinstance(operators, FourierOperator):
            kspace = np.zeros((q, len(maps), *shape), Y.dtype)
            for grid, y, mask, count in zip(
                kspace, Y, operators.mask, operators.counts, strict=True
            ):
                grid[:, mask] = y[:count].reshape(len(maps), -1)
            write_cfl(folder / "kspace", kspace, (10, 3, 0, 1))
        else:
            # BART gets the density weights too, which it applies to the k-space itself.
            weights = np.sqrt(operators.density_compensation()).reshape(q, len(maps), -1)
            points = np.pad(operators.trajectory * shape / (2 * np.pi), [(0, 0), (0, 0), (0, 1)])
            write_cfl(folder / "kspace", Y.reshape(weights.shape), (10, 3, 1))
            write_cfl(folder / "weights", weights[:, 0], (10, 1))
            write_cfl(folder / "points", points, (10, 1, 0))
            options += " -e -t points -p weights"
        command = ["bart", "pics", "-S", *options.split(), "kspace", "maps", "out"]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        start = perf_counter()
        subprocess.run(
            command, cwd=folder, env=os.environ | threads, check=True, capture_output=True
        )
        seconds = perf_counter() - start
        frames = np.fromfile(folder / "out.cfl", np.complex64).reshape((*shape, q), order="F")
    return np.moveaxis(frames, -1, 0), seconds


def timed(model, Y, operators):
    start = perf_counter()
    return model.fit(Y, operators).reconstruct(), perf_counter() - start


def sweep(run, start, quick, first=None):
    """Runs at neighbouring weights, widened while the best is at an edge; and how that ended."""
    runs = {0: first or run(start)}
    while not quick:
        best = min(runs, key=runs.get)
        missing = [i for i in (best - 1, best + 1) if i not in runs]
        if not missing:
            return list(runs.values()), "yes"
        if len(runs) > 2 and runs[best][0] > 0.99 * runs[2 * best - missing[0]][0]:
            return list(runs.values()), "level to 1%"
        if len(runs) == 6:
            break
        runs[missing[0]] = run(start * STEP ** missing[0])
    return list(runs.values()), "NO: at an edge"


def compete(name, method, X, quick):
    """The (NMSE, seconds, setting) of each run of a method, and whether the best is bracketed."""
    case, (Y, operators) = CASES[name], measure(X, CASES[name])
    iterations = 5 if quick else 200

    def note(found, seconds, setting):
        result = (nmse(X, found), seconds, setting)
        print(f"{name}: {METHODS[method]} {setting}: {result[0]:.5f}", file=sys.stderr, flush=True)
        return result

    def pics(weight):
        if method == "llr":
            options = f"-i{iterations} -R L:3:3:{weight:.2g} -b{max(X.shape[2] // 8, 8)}"
        else:
            options = f"-i{iterations} -R T:1024:0:{weight:.2g} -u{25 * weight:.2g}"
        return note(*bart(Y, operators, options), options)

    def lslin(weight, ratio):
        model = LSLinBaseline(
            weight, weight * ratio, sparse_domain="temporal_fft", max_iter=iterations
        )
        setting = f"lambda_l={weight:.2g}, lambda_s={weight * ratio:.2g}"
        with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
            return (*note(*timed(model, Y, operators), setting), weight)

    with threadpool_limits(1):
        if method == "ours":
            with warnings.catch_warnings(action="ignore"):
                AltGDminMRI(max_iter=1).fit(Y[:2], operators[:2])  # load the compiled kernels
            return [note(*timed(AltGDminMRI(random_state=0), Y, operators), "defaults")], ""
        if method != "lslin":
            return sweep(pics, case.starts[method == "tv"], quick)
        runs, inside = sweep(lambda weight: lslin(weight, case.starts[3]), case.starts[2], quick)
        best = min(runs)
        more, also = sweep(lambda ratio: lslin(best[3], ratio), case.starts[3], quick, best)
        return runs + [run for run in more if run is not best], min(inside, also)  # the worse


def report(frames, results):
    print(
        "| case | method | best setting | runs | bracketed | NMSE | seconds |\n" + "|---" * 7 + "|"
    )
    for name in frames:
        for method in ("ours", "llr", "tv", "lslin"):
            if (name, method) in results:
                runs, inside = results[name, method]
                error, seconds, setting = min(runs)[:3]
                cells = f"`{setting}` | {len(runs)} | {inside} | {error:.5f} | {seconds:.1f}"
                print(f"| {name} | {METHODS[method]} | {cells} |")
    print(
        "\n| case | frames | sampling | NMSE / best peer's | BART's best run's time / ours "
        "| target | met |\n" + "|---" * 7 + "|"
    )
    for name, X in frames.items():
        case = CASES[name]
        best = {method: min(runs) for (of, method), (runs, _) in results.items() if of == name}
        ours = best.pop("ours")
        ratio = ours[0] / min(best.values())[0]
        speed = min(best["llr"], best["tv"])[1] / ours[1] if "llr" in best else None
        sampling = {
            "golden": f"{case.amount} golden-angle lines",
            "radial": f"{case.amount} radial spokes",
            "cartesian": f"1 Cartesian line in {case.amount}",
        }[case.sampling] + (", 8 coils, 30 dB" if case.noisy_coils else "")
        target = "< 1" if case.noisy_coils else "≤ 0.75 and ≥ 5"
        if speed is None:
            verdict = "no BART | " + target + " | unknown"
        else:
            met = ratio < 1 if case.noisy_coils else ratio <= 0.75 and speed >= 5
            verdict = f"{speed:.1f} | {target} | {'yes' if met else 'NO'}"
        print(f"| {name} | {'×'.join(map(str, X.shape))} | {sampling} | {ratio:.2f} | {verdict} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, help="a subset; all by default")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side (default: 2)")
    parser.add_argument("--quick", action="store_true", help="a smoke test, with no sweeps")
    args = parser.parse_args()
    names = args.cases or (["radial", "phantom"] if args.quick else CASES)
    frames = {name: load(CASES[name].sequence, args.quick) for name in names}
    for name in [name for name in frames if frames[name] is None]:
        print(f"Skipped {name}: LRSCCS_DATA has no {CASES[name].sequence.split()[-1]}.\n")
        del frames[name]
    methods = list(METHODS) if shutil.which("bart") else ["ours", "lslin"]
    tasks = [(name, method) for method in methods for name in frames]
    found = Parallel(1 if args.quick else args.jobs)(
        delayed(compete)(name, method, frames[name], args.quick) for name, method in tasks
    )
    if args.quick:
        print("A smoke test on tiny frames with five iterations of the peers: not a comparison.\n")
    report(frames, dict(zip(tasks, found, strict=True)))


if __name__ == "__main__":
    main()
