"""scikit-learn's own tables, beside its imputers, PCA and pyrpca (the `bench` extra)."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import peak_bytes, relative_error, run, table, timed
from separation import convex_rpca
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lrsccs import AltGDminLPS, RecoveryWarning

warnings.filterwarnings("error", category=RecoveryWarning)
warnings.filterwarnings("ignore", message=".IterativeImputer. Early stopping")


def tables(quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each table, raw and standardised, with its columns' deviations. Pixels share one."""
    for name in ["wine"] if quick else ["digits", "breast_cancer", "wine", "diabetes"]:
        X = getattr(datasets, f"load_{name}")().data
        deviations = np.full(X.shape[1], X.std()) if name == "digits" else X.std(axis=0)
        yield f"{name}, raw", X, deviations
        yield f"{name}, standardised", (X - X.mean(axis=0)) / deviations, np.ones(X.shape[1])


def seeds(quick: bool) -> list[np.random.Generator]:
    return [np.random.default_rng(seed) for seed in range(1 if quick else 3)]


def spikes(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return (rng.random(shape) < 0.03) * rng.choice([-8.0, 8.0], shape)


def summary(results: list[tuple[float, float]]) -> str:
    scores, seconds = np.transpose(results)
    return f"{scores.mean():.3f} ({np.median(seconds):.2g} s)"


def pipeline(args: Any) -> None:
    """Accuracy on a held-out quarter of the digits, through logistic regression"""
    X, y = datasets.load_digits(return_X_y=True)
    X, y = (X[:300], y[:300]) if args.quick else (X, y)
    rows, standardised = [], (X - X.mean(axis=0)) / X.std()
    for name, pixels, deviation in (("raw", X, X.std()), ("standardised", standardised, 1)):
        for spoiled in (False, True):
            results: dict[int, list] = {0: [], 1: []}
            for seed, rng in enumerate(seeds(args.quick)):
                given = pixels + spoiled * deviation * spikes(X.shape, rng)
                train, test, train_y, test_y = train_test_split(given, y, random_state=seed)
                for i, first in enumerate((AltGDminLPS(), PCA(20))):
                    steps = make_pipeline(first, StandardScaler(), LogisticRegression(max_iter=999))
                    seconds = timed(steps.fit, train, train_y)[1]
                    results[i].append((steps.score(test, test_y), seconds))
            lowest = min(score for score, _ in results[0])
            rows.append([name, "3%" * spoiled, summary(results[0]), lowest, summary(results[1])])
    table(["pixels", "spoiled", "AltGDminLPS", "its lowest", "PCA(20)"], rows)


def holes(args: Any) -> None:
    """Error of 20% hidden cells, in standard deviations. The peers always get scaled columns"""
    peers = {
        "column mean": SimpleImputer(),
        "KNNImputer": KNNImputer(),
        "IterativeImputer": IterativeImputer(random_state=0),
    }
    rows = []
    for name, X, deviations in tables(args.quick):
        results: dict[str, list] = {method: [] for method in ["AltGDminLPS", *peers]}
        for rng in seeds(args.quick):
            hidden = rng.random(X.shape) < 0.2
            holed = np.where(hidden, np.nan, X)
            model, seconds = timed(AltGDminLPS().fit, holed)
            found = {"AltGDminLPS": (model.decompose()[0] / deviations, seconds)}
            found |= {key: timed(p.fit_transform, holed / deviations) for key, p in peers.items()}
            for method, (filled, seconds) in found.items():
                error = np.sqrt(np.mean((filled - X / deviations)[hidden] ** 2))
                results[method].append((error, seconds))
        ratios = np.divide(results["AltGDminLPS"], results["IterativeImputer"])
        worst = ratios[:, 0].max(), np.median(ratios[:, 1])
        rows.append([name, *map(summary, results.values()), *worst])
    table(["table", "AltGDminLPS", *peers, "worst ratio to the last", "ratio of times"], rows)


def outliers(args: Any) -> None:
    """Average precision for 3% outliers of ±8 deviations. The peers always get scaled columns"""

    def beyond_pca(Z: np.ndarray) -> np.ndarray:
        pca = PCA(max(Z.shape[1] // 6, 1))
        return Z - pca.inverse_transform(pca.fit_transform(Z))

    peers = {"column mean": lambda Z: Z - Z.mean(axis=0), "PCA": beyond_pca}
    if not args.quick:
        peers["pyrpca"] = lambda Z: convex_rpca(Z - np.median(Z, axis=0))[1]
    rows = []
    for name, X, deviations in tables(args.quick):
        results: dict[str, list] = {method: [] for method in ["AltGDminLPS", *peers]}
        for rng in seeds(args.quick):
            added = spikes(X.shape, rng)
            spoiled = X + added * deviations
            model, seconds = timed(AltGDminLPS().fit, spoiled)
            found = {"AltGDminLPS": (model.decompose()[1] / deviations, seconds)}
            found |= {key: timed(peer, spoiled / deviations) for key, peer in peers.items()}
            for method, (sparse, seconds) in found.items():
                precision = average_precision_score(added.ravel() != 0, np.abs(sparse).ravel())
                results[method].append((precision, seconds))
        ours, *theirs = map(summary, results.values())
        rows.append([name, ours, min(results["AltGDminLPS"])[0], *theirs])
    table(["table", "AltGDminLPS", "its lowest", *peers], rows)


def memory(args: Any) -> None:
    """Tall and wide tables of rank 3, with noise of 0.1, 10% holes and 3% outliers"""
    rows = []
    for size in [1000] if args.quick else [25000, 100000]:
        for shape in ((size, 20), (20, size)):
            rng = np.random.default_rng(0)
            truth = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
            X = truth + rng.normal(0, 0.1, shape) + spikes(shape, rng)
            X[rng.random(shape) < 0.1] = np.nan
            with warnings.catch_warnings(record=True, action="always") as caught:
                model, seconds = timed(AltGDminLPS().fit, X)
                peak = peak_bytes(AltGDminLPS().fit, X) / X.nbytes
            error = relative_error(model.decompose()[0], truth)
            rows.append(["{}×{}".format(*shape), model.rank_, error, seconds, peak, bool(caught)])
    table(["shape", "rank", "error", "seconds", "peak memory over the table's", "warns"], rows)


if __name__ == "__main__":
    AltGDminLPS().fit(datasets.load_wine().data)  # loads the kernels
    run(__doc__, pipeline, holes, outliers, memory)
