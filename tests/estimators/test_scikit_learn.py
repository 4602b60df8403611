"""The estimators as members of scikit-learn's family."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from lrsccs import AltGDminLPS, AltGDminLR, LSLinBaseline, Measurements, Sketcher
from lrsccs.datasets import make_problem

ESTIMATORS = [
    AltGDminLPS(),
    AltGDminLPS(solver="paper"),
    AltGDminLR(),
    AltGDminLR(solver="paper"),
    LSLinBaseline(),
]
NEED_Y = (
    "check_fit_score_takes_y",
    "check_n_features_in_after_fitting",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
    "check_estimators_partial_fit_n_features",
)
FAILURES = dict.fromkeys(NEED_Y, "the second argument is named operators; see the next test")
FAILURES["check_complex_data"] = "complex input is supported"
# The checks fit noise, and the grids hold wrong ranks.
# The checks fit tiny tables of noise, and the paper's solver and the baseline have few iterations.
untrusted = pytest.mark.filterwarnings(
    "ignore:The fit had not converged:lrsccs.RecoveryWarning",
    "ignore:The paper's solver diverged:lrsccs.RecoveryWarning",
    "ignore:The fit predicts held-out:lrsccs.RecoveryWarning",
)


class WithY:
    """Calls the second argument y, as some checks insist."""

    def fit(self, X, y=None):
        return super().fit(X, y)

    def fit_transform(self, X, y=None):
        return super().fit_transform(X, y)

    def fit_predict(self, X, y=None):
        return super().fit_predict(X, y)

    def score(self, X, y=None):
        return super().score(X, y)


class StreamWithY(WithY):
    def partial_fit(self, X, y=None):
        return super().partial_fit(X, y)


class LPS(StreamWithY, AltGDminLPS): ...


class LR(StreamWithY, AltGDminLR): ...


class Baseline(WithY, LSLinBaseline): ...


@untrusted
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=lambda _: FAILURES)
def test_estimator_checks(estimator, check):
    check(estimator)


@untrusted
@pytest.mark.parametrize("kind", [LPS, LR, Baseline])
def test_estimator_checks_with_the_argument_renamed(kind):
    pairs = estimator_checks_generator(kind())
    checks = [pair for pair in pairs if any(name in repr(pair[1]) for name in NEED_Y)]
    assert len(checks) >= 4
    for estimator, check in checks:
        check(estimator)


@pytest.fixture(scope="module")
def noisy():
    return make_problem(150, 100, 120, rank=3, snr_db=30, random_state=0)


@pytest.mark.parametrize("operator", ["dense", "fourier"])
def test_new_frames(operator):
    problem = make_problem(200, 50, 100, rank=3, operator=operator, random_state=0)
    data = Measurements(problem.Y, problem.operators)
    model, new = AltGDminLPS().fit(data[:150]), data[150:]
    low_rank = problem.coefficients[150:] @ problem.components
    assert_allclose(model.predict(new), problem.X[150:], atol=1e-10)
    assert_allclose(model.predict(new.Y, new.operators), problem.X[150:], atol=1e-10)
    assert_allclose(model.inverse_transform(model.transform(new)), low_rank, atol=1e-10)
    assert model.score(new) == pytest.approx(1, abs=1e-10)
    assert list(model.get_feature_names_out()) == [f"altgdminlps{i}" for i in range(3)]
    assert_allclose(clone(model).fit_transform(data[:150]), model.transform(data[:150]), atol=1e-10)
    assert_allclose(clone(model).fit_predict(data[:150]), problem.X[:150], atol=1e-10)
    assert_allclose(model.reconstruct(frames=slice(3, 9)), problem.X[3:9], atol=1e-10)


@untrusted
@pytest.mark.parametrize(
    "grid", [{"rank": [1, 2, 3, 5, 8]}, {"energy_threshold": [0.2, 0.5, 0.75, 0.9, 0.99]}]
)
def test_a_grid_search_finds_the_rank(noisy, grid):
    searches = [
        GridSearchCV(AltGDminLPS(n_jobs=n), grid, cv=3, n_jobs=n).fit(noisy.Y, noisy.operators)
        for n in (2, 1)
    ]
    assert searches[0].best_estimator_.rank_ == 3
    assert searches[0].best_index_ < 4
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in searches), rtol=1e-8)


def test_cross_validation_scores_what_the_noise_allows(noisy):
    scores = cross_val_score(AltGDminLPS(), noisy.Y, noisy.operators, cv=3)
    assert ((1 - scores > 0.8e-3) & (1 - scores < 2e-3)).all()


def test_pickling(noisy):
    model = AltGDminLPS().fit(noisy.Y, noisy.operators)
    twin = pickle.loads(pickle.dumps(model))
    assert_array_equal(twin.reconstruct(), model.reconstruct())
    assert twin.score(noisy.Y, noisy.operators) == model.score(noisy.Y, noisy.operators)


def test_a_pipeline_classifies_through_outliers():
    problem = make_problem(300, 1, 150, rank=3, outliers="S2", random_state=0)
    X, labels = problem.X, problem.coefficients[:, 0] > 0
    pipeline = make_pipeline(Sketcher(50, random_state=0), AltGDminLPS(), LogisticRegression())
    assert pipeline.fit(X[:200], labels[:200]).score(X[200:], labels[200:]) > 0.95


PROBLEMS = {
    "few": {},
    "fourier": {"operator": "fourier"},
    "many": {"operator": "fourier", "n_measurements": 1200, "n_features": 3000, "sparsity": 40},
    "mask": {"operator": "mask", "n_measurements": 80},
}


def planted(kind, **more):
    settings = {"n_frames": 100, "n_measurements": 50, "n_features": 100, "rank": 2}
    return make_problem(**settings | PROBLEMS[kind] | more, random_state=0)


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("snr_db", [None, 30])
def test_threads_do_not_change_the_result(kind, snr_db):
    problem = planted(kind, snr_db=snr_db)

    def fit(n_jobs):
        return AltGDminLPS(n_jobs=n_jobs).fit_predict(problem.Y, problem.operators)

    serial = fit(None)
    with parallel_config(n_jobs=2):
        configured = fit(None)
    with ThreadPoolExecutor(4) as pool:
        at_once = list(pool.map(fit, [1, 2, 3, -1]))
    for X in [configured, *at_once]:
        assert np.linalg.norm(X - serial) < 1e-10 * np.linalg.norm(serial)


@pytest.mark.parametrize("scale", [1e6, 1e-6])
@pytest.mark.parametrize("kind", PROBLEMS)
def test_scaling_the_measurements(kind, scale):
    problem = planted(kind, snr_db=30)
    X = AltGDminLPS().fit_predict(problem.Y, problem.operators)
    scaled = AltGDminLPS().fit_predict(scale * problem.Y, problem.operators)
    assert np.linalg.norm(scaled / scale - X) < 1e-9 * np.linalg.norm(X)


@untrusted
@pytest.mark.parametrize("scale", [1e6, 1e-6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_scaling_the_operators(estimator, dtype, scale):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 40, 50)).astype(dtype)
    X = make_problem(60, 1, 50, rank=2, sparsity=1, dtype=dtype, random_state=0).X
    Y = (A @ X[..., None])[..., 0]
    plain = clone(estimator).fit_predict(Y, A)
    close = (1e-8 if dtype == np.float64 else 3e-3) * np.linalg.norm(plain)
    assert np.linalg.norm(clone(estimator).fit_predict(Y, scale * A) * scale - plain) < close
    assert np.linalg.norm(clone(estimator).fit_predict(scale * Y, A) / scale - plain) < close
