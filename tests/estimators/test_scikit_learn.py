"""The estimators as members of scikit-learn's family."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from lrsccs import (
    AltGDminLPS,
    AltGDminLR,
    AltGDminMRI,
    LSLinBaseline,
    Measurements,
    RecoveryWarning,
    Sketcher,
)
from lrsccs.datasets import make_problem

DEFAULTS = [AltGDminLPS(), AltGDminLR()]
REFERENCES = [AltGDminLPS(solver="paper"), AltGDminLR(solver="paper"), LSLinBaseline()]
ESTIMATORS = DEFAULTS + REFERENCES
NEED_Y = (
    "check_fit_score_takes_y",
    "check_n_features_in_after_fitting",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
    "check_estimators_partial_fit_n_features",
)
FAILURES = dict.fromkeys(NEED_Y, "the second argument is named operators; see WithY")
FAILURES["check_complex_data"] = "complex input is supported"
# The checks fit noise, and the grids hold wrong ranks.
untrusted = pytest.mark.filterwarnings(
    "ignore:The fit had not converged:lrsccs.RecoveryWarning",
    "ignore:The paper's solver diverged:lrsccs.RecoveryWarning",
    "ignore:The fit predicts held-out:lrsccs.RecoveryWarning",
    "ignore:The frames' relative error:lrsccs.RecoveryWarning",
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
@parametrize_with_checks(DEFAULTS, expected_failed_checks=lambda _: FAILURES)
def test_estimator_checks(estimator, check):
    check(estimator)


@untrusted
@pytest.mark.slow
@parametrize_with_checks(REFERENCES, expected_failed_checks=lambda _: FAILURES)
def test_estimator_checks_of_the_reference_solvers(estimator, check):
    check(estimator)


@untrusted
@pytest.mark.parametrize(
    "model",
    [LPS(), LR()]
    + [
        pytest.param(model, marks=pytest.mark.slow)
        for model in (LPS(solver="paper"), LR(solver="paper"), Baseline())
    ],
    ids=repr,
)
def test_estimator_checks_with_the_argument_renamed(model):
    pairs = estimator_checks_generator(model)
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


@pytest.mark.slow
@untrusted
@pytest.mark.parametrize(
    "grid", [{"rank": [1, 2, 3, 5, 8]}, {"energy_threshold": [0.2, 0.5, 0.75, 0.9, 0.99]}]
)
def test_a_grid_search_finds_the_rank(noisy, grid):
    serial, parallel = (  # in this order, so that the workers find the kernels compiled
        GridSearchCV(AltGDminLPS(n_jobs=n), grid, cv=3, n_jobs=n).fit(noisy.Y, noisy.operators)
        for n in (1, 2)
    )
    assert parallel.best_estimator_.rank_ == 3
    assert parallel.best_index_ < 4
    assert_allclose(*(one.cv_results_["mean_test_score"] for one in (parallel, serial)), rtol=1e-8)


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


def regression(q, n=30):
    """Frames of rank 2, and two targets that are linear in them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(q, 2)) @ rng.normal(size=(2, n))
    return X, X @ rng.normal(size=(n, 2))


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, pd.DataFrame])
@pytest.mark.parametrize("shape", [(30,), (5, 6)])
def test_a_pipeline_with_several_targets(form, shape):
    X, y = regression(80)
    X = X.reshape(80, *shape)
    pipeline = make_pipeline(AltGDminLR(), LinearRegression()).fit(X[:60], form(y[:60]))
    assert_allclose(pipeline.predict(X[60:]), y[60:], atol=1e-8)


def test_other_tables_of_targets_are_ignored():
    X, y = regression(60)
    for targets in (sparse.csr_array(y > 0), y.astype(str), X):
        assert_allclose(AltGDminLR().fit_predict(X, targets), X, atol=1e-8)
    # A fitted model knows the size of a frame, which settles a square batch.
    assert AltGDminLR().fit(X).score(X[:30], y[:30]) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*the same operator:lrsccs.RecoveryWarning")
@pytest.mark.filterwarnings("error:.*second argument")
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sparse.csr_array])
@pytest.mark.parametrize("q", [30, 60])
def test_one_matrix_for_all_frames(form, q):
    X, _ = regression(q)
    A = np.linalg.qr(np.random.default_rng(1).normal(size=(30, 30)))[0]
    assert_allclose(AltGDminLR(2).fit_predict(X @ A.T, form(A)), X, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*the same operator:lrsccs.RecoveryWarning")
@pytest.mark.filterwarnings("ignore:The frames' relative error")  # of the misread problems
def test_a_second_argument_that_can_be_read_in_two_ways_warns():
    X, y = regression(30)
    with pytest.warns(UserWarning, match="Y is square"):
        assert AltGDminLR(1).fit(X, y).n_features_in_ == 2
    advised = make_pipeline(FunctionTransformer(Measurements), AltGDminLR(), LinearRegression())
    assert_allclose(advised.fit(X, y).predict(X), y, atol=1e-8)
    with pytest.warns(UserWarning, match=r"pass Y\.T"):
        AltGDminLR().fit(X[:20], np.ones((20, 50)))
    with pytest.warns(UserWarning, match="a mask"):
        AltGDminLR().fit(X[:20], X[:20] > 0)


def test_a_pipeline_gives_data_frames_and_names():
    X, y = regression(80)
    table = pd.DataFrame(X).add_prefix("pixel")
    pipeline = make_pipeline(Sketcher(20, random_state=0), AltGDminLR(), LinearRegression())
    with config_context(transform_output="pandas"):
        configured = clone(pipeline).fit(table, y)
    for fitted in (configured, pipeline.set_output(transform="pandas").fit(table, y)):
        assert list(fitted[-1].feature_names_in_) == ["altgdminlr0", "altgdminlr1"]
        assert list(fitted[:-1].get_feature_names_out()) == ["altgdminlr0", "altgdminlr1"]
        assert list(fitted[0].get_feature_names_out()) == [f"sketcher{j}" for j in range(20)]
    assert_allclose(pipeline.predict(table), y, atol=1e-8)
    with pytest.raises(ValueError, match="input_features"):
        pipeline[1].get_feature_names_out(["one"])


@untrusted
@pytest.mark.parametrize("model", [*ESTIMATORS, AltGDminMRI(2, max_iter=5)], ids=repr)
def test_the_first_argument_by_name(model):
    p = make_problem(60, 30, 36, rank=2, sparsity=0, random_state=0)
    model = clone(model).set_output(transform="pandas")
    Y = pd.DataFrame(p.Y, index=range(100, 160))
    for method in (model.fit_transform, model.transform):
        expected = method(Y, p.operators)
        assert expected.index.equals(Y.index)
        assert method(Y=Y, operators=p.operators).equals(expected)
        assert method(X=Y, operators=p.operators).equals(expected)


def test_operators_are_routed_beside_targets():
    X, y = regression(90)
    A = np.random.default_rng(1).normal(size=(90, 20, 30))
    Y = np.einsum("kmn,kn->km", A, X)
    with config_context(enable_metadata_routing=True):
        model = AltGDminLR().set_fit_request(operators=True)
        pipeline = make_pipeline(model, LinearRegression()).fit(Y[:60], y[:60], operators=A[:60])
        assert_allclose(pipeline.predict(Y[60:], operators=A[60:]), y[60:], atol=1e-8)
        alone = make_pipeline(model)
        assert_allclose(alone.fit(Y, operators=A).predict(Y, operators=A), X, atol=1e-8)
        assert_allclose(alone.fit_predict(Y, y, operators=A), X, atol=1e-8)
        for targets in (None, y):
            scores = cross_val_score(model, Y, targets, cv=3, params={"operators": A})
            assert_allclose(scores, 1)
    pipeline = make_pipeline(AltGDminLR()).fit(Y, y, altgdminlr__operators=A)
    assert_allclose(pipeline[0].reconstruct(), X, atol=1e-8)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_warning_points_at_the_call(method, noisy):
    with pytest.warns(RecoveryWarning) as caught:
        getattr(AltGDminLPS(max_iter=1), method)(noisy.Y, noisy.operators)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_subclass_with_arguments_of_its_own_gets_them_all():
    class Supervised(AltGDminLR):
        def fit(self, Y, y=None, operators=None):
            return y, operators

    assert Supervised().fit(0, 1, operators=2) == (1, 2)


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


@pytest.mark.slow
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
