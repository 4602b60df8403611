"""Robust PCA and matrix completion, beside pyrpca and OpenCV's MOG2 (the `bench` extra)."""

import time
from typing import Any

import numpy as np
from common import median_time, recording, relative_error, run, table

from lrsccs import AltGDminLPS


def convex_rpca(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """pyrpca with the penalty that its documentation recommends, on the faster orientation."""
    from pyrpca import rpca_pcp_ialm

    columns = np.asfortranarray(frames.reshape(len(frames), -1).T)
    low_rank, outliers = rpca_pcp_ialm(columns, 1 / np.sqrt(max(columns.shape)), verbose=False)
    return low_rank.T.reshape(frames.shape), outliers.T.reshape(frames.shape)


def speed(args: Any) -> None:
    """Robust PCA of escalator.avi"""
    frames = recording("escalator.avi", args.quick)
    model = AltGDminLPS(n_jobs=-1)
    ours = median_time(lambda: model.fit(frames).decompose(), 1 if args.quick else 5)
    rows = [("AltGDminLPS", ours, 1.0, model.rank_)]
    backgrounds = {"input": frames, "AltGDminLPS": model.decompose()[0].reshape(frames.shape)}
    for dtype in () if args.quick else (np.float64, np.float32):
        start = time.perf_counter()
        backgrounds["pyrpca"] = low_rank = convex_rpca(frames.astype(dtype))[0]
        seconds = time.perf_counter() - start
        spectrum = np.linalg.svd(low_rank.reshape(len(frames), -1), compute_uv=False)
        rank = np.count_nonzero(spectrum > 1e-5 * spectrum[0])
        rows.append((f"pyrpca, {np.dtype(dtype).name}", seconds, seconds / ours, rank))
    table(["method", "seconds", "ratio", "rank"], rows)
    if args.output:
        import matplotlib.pyplot as plt

        chosen = np.linspace(0, len(frames) - 1, 6).astype(int)[1:-1]
        rows_of_pictures = [np.hstack(list(each[chosen])) for each in backgrounds.values()]
        plt.imsave(
            args.output / "backgrounds.png",
            np.vstack(rows_of_pictures),
            vmin=0,
            vmax=255,
            cmap="gray",
        )


def planted(args: Any) -> None:
    """Planted problems of rank 10 with 10% outliers"""
    size, rows = 200 if args.quick else 2000, []
    for observed in (1.0, 0.5 if args.quick else 0.3):
        for seed in range(1 if args.quick else 3):
            rng = np.random.default_rng(seed)
            truth = rng.normal(size=(size, 10)) @ rng.normal(size=(10, size))
            X = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-30, 30, truth.shape)
            X[rng.random(X.shape) >= observed] = np.nan
            start = time.perf_counter()
            model = AltGDminLPS(n_jobs=-1).fit(X)
            seconds = time.perf_counter() - start
            error = relative_error(model.decompose()[0], truth)
            rows.append((f"{observed:.0%}", seed, model.rank_, error, seconds))
    table(["observed", "seed", "rank found", "error of the low-rank part", "seconds"], rows)


def paste_objects(background: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Four textured ellipses that cross the frames, and where they are."""
    rng = np.random.default_rng(seed)
    frames, truth = background.copy(), np.zeros(background.shape, bool)
    _, height, width = frames.shape
    y, x = np.mgrid[:height, :width]
    for _ in range(4):
        centre, radii = rng.random(2) * (height, width), rng.uniform(0.06, 0.14, 2) * height
        angle, grey = rng.uniform(0, 2 * np.pi), rng.uniform(30, 225)
        velocity = rng.uniform(0.015, 0.03) * height * np.array([np.sin(angle), np.cos(angle)])
        for k in range(len(frames)):
            dy = (y - centre[0] - k * velocity[0] + height / 2) % height - height / 2
            dx = (x - centre[1] - k * velocity[1] + width / 2) % width - width / 2
            inside = (dy / radii[0]) ** 2 + (dx / radii[1]) ** 2 < 1
            frames[k][inside] = np.round(grey + 25 * np.sin(dx / 3) * np.cos(dy / 4))[inside]
            truth[k] |= inside
    return frames, truth


def f_measure(mask: np.ndarray, truth: np.ndarray) -> float:
    return 2 * np.count_nonzero(mask & truth) / (np.count_nonzero(mask) + np.count_nonzero(truth))


def best_mog2(frames: np.ndarray, truth: np.ndarray) -> float:
    """It sees the frames once beforehand, since the other methods see them all at once."""
    import cv2

    best, pictures = 0.0, frames.astype(np.uint8)
    for threshold in (4, 9, 16, 25, 36, 64, 100):
        for rate in (0.001, 0.003, 0.01):
            model = cv2.createBackgroundSubtractorMOG2(500, threshold, False)
            for picture in pictures:
                model.apply(picture)
            masks = np.array([model.apply(picture, learningRate=rate) > 0 for picture in pictures])
            best = max(best, f_measure(masks, truth))
    return best


def masks(args: Any) -> None:
    """F-measure for objects pasted on real backgrounds"""
    # Parts of the recordings in which nothing but the background moves.
    scenes = {
        "highway.avi, trees": recording("highway.avi", args.quick)[:150, :100, :90],
        "highway.avi, verge": recording("highway.avi", args.quick)[:100, 130:, 160:],
        "escalator.avi, steps": recording("escalator.avi", args.quick)[:, 60:, :80],
    }
    if args.quick:
        scenes = {"phantom": recording("", True)[:1].repeat(40, axis=0)}
    rows = []
    for name, background in scenes.items():
        for seed in range(1 if args.quick else 2):
            frames, truth = paste_objects(background, seed)
            ours = AltGDminLPS(n_jobs=-1).fit(frames).decompose()[1].reshape(frames.shape) != 0
            row: list[Any] = [name, seed, f_measure(ours, truth), "", ""]
            if not args.quick:
                sizes = np.abs(convex_rpca(frames.astype(float))[1])
                row[3] = max(f_measure(sizes > level, truth) for level in np.geomspace(1, 80, 30))
                row[4] = best_mog2(frames, truth)
            rows.append(row)
    table(["background", "seed", "AltGDminLPS, default", "pyrpca, best", "MOG2, best"], rows)


if __name__ == "__main__":
    run(__doc__, speed, planted, masks)
