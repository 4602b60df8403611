import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrsccs import LSLinBaseline, RecoveryWarning
from lrsccs.datasets import make_problem
from lrsccs.operators import DenseOperator, FourierOperator


def small(**changes):
    recipe = {"rank": 2, "operator": "fourier", "random_state": 0} | changes
    return make_problem(80, 40, 80, **recipe)


def assert_optimal(model, Y, operators):
    """Minus the gradient is a subgradient of both penalties, worked out with plain NumPy."""
    L, S = model.decompose()
    pull = operators.adjoint(Y - operators.forward(L + S))
    lambda_l, lambda_s = model.penalties_
    assert np.linalg.norm(pull, 2) <= lambda_l * (1 + 1e-4)
    assert np.vdot(pull, L).real == pytest.approx(lambda_l * np.linalg.norm(L, "nuc"), rel=1e-4)
    if model.sparse_domain == "temporal_fft":
        pull, S = np.fft.fft([pull, S], axis=1, norm="ortho")
    assert np.abs(pull).max() <= lambda_s * (1 + 1e-4)
    assert np.vdot(pull, S).real == pytest.approx(lambda_s * np.abs(S).sum(), rel=1e-4)


@settings(max_examples=15)
@given(
    q=st.integers(4, 20),
    n=st.integers(6, 20),
    operator=st.sampled_from(["dense", "mask"]),
    dtype=st.sampled_from([float, complex]),
    domain=st.sampled_from(["identity", "temporal_fft"]),
    solver=st.sampled_from(["pogm", "fista", "ista"]),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:The fit only interpolates", "ignore:The frames' relative error")
def test_result_is_optimal(q, n, operator, dtype, domain, solver, seed):
    p = make_problem(q, n - 2, n, rank=2, operator=operator, dtype=dtype, random_state=seed)
    model = LSLinBaseline(0.2, sparse_domain=domain, solver=solver, tol=1e-5, max_iter=50_000)
    assert_optimal(model.fit(p.Y, p.operators), p.Y, p.operators)


@pytest.mark.parametrize("shape", [(90, 40, 80), (80, 40, 90)])
def test_followed_singular_vectors_miss_nothing(shape):
    p = make_problem(*shape, rank=3, operator="fourier", snr_db=20, dtype=complex, random_state=1)
    model = LSLinBaseline(0.15, tol=1e-6).fit(p.Y, p.operators)
    assert 3 <= model.rank_ < 12  # low enough for the power method to be in use
    assert_optimal(model, p.Y, p.operators)
    np.testing.assert_allclose(
        model.components_ @ model.components_.conj().T, np.eye(model.rank_), atol=1e-9
    )


def test_coils_and_temporal_sparsity():
    rng = np.random.default_rng(0)
    X = np.ones((16, 1)) * rng.random(64) + 0j
    X[:, :6] += np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(1, 7)) / 16)
    operators = FourierOperator(rng.random((16, 8, 8)) < 0.4, rng.random((2, 8, 8)) + 0.5j)
    Y = operators.forward(X)
    model = LSLinBaseline(0.002, sparse_domain="temporal_fft", tol=1e-5, max_iter=5000).fit(
        Y, operators
    )
    assert_optimal(model, Y, operators)
    assert np.linalg.norm(model.reconstruct() - X) < 0.03 * np.linalg.norm(X)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("operator", ["dense", "fourier"])
def test_recovers_planted_problem(operator, dtype):
    p = small(operator=operator, dtype=dtype)
    before = p.Y.copy()
    model = LSLinBaseline(1e-4).fit(p.Y, p.operators)
    assert p.error(model.reconstruct()) < 5e-4
    assert np.linalg.norm(model.coefficients_[:, 2:]) < 1e-3
    assert model.components_.dtype == model.coefficients_.dtype == model.sparse_.dtype == dtype
    np.testing.assert_array_equal(p.Y, before)


def test_modified_form_is_exact_and_keeps_its_bounds():
    p = small()
    model = LSLinBaseline(rank=2, sparsity=4).fit(p.Y, p.operators)
    assert p.error(model.reconstruct()) < 1e-12
    noisy = small(snr_db=20)
    model.fit(noisy.Y, noisy.operators)
    assert model.rank_ == 2
    assert (np.diff(model.sparse_.indptr) == 4).all()


def test_momentum_saves_iterations():
    p = small(dtype=complex)
    pogm, fista, ista = (
        LSLinBaseline(solver=solver, max_iter=5000).fit(p.Y, p.operators).n_iter_
        for solver in ("pogm", "fista", "ista")
    )
    assert pogm < fista < ista


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("on_Y", "on_A"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_scale(on_Y, on_A, dtype):
    p = make_problem(30, 20, 30, rank=1, dtype=dtype, random_state=0)
    A = p.operators._matrices(np.dtype(dtype))
    expected = LSLinBaseline(0.02).fit_predict(p.Y, A)
    found = LSLinBaseline(0.02).fit_predict(p.Y * on_Y, DenseOperator(A * on_A)) * on_A / on_Y
    np.testing.assert_allclose(found, expected, atol=1e5 * np.finfo(dtype).eps)


def test_threads_change_nothing():
    p = small()
    one, three = (LSLinBaseline(n_jobs=j).fit_predict(p.Y, p.operators) for j in (1, 3))
    np.testing.assert_allclose(one, three, atol=1e-9)


def test_new_frames():
    p = small()
    model = LSLinBaseline(tol=1e-4).fit(p.Y[:60], p.operators[:60])
    again = model.transform(p.Y[:60], p.operators[:60])
    np.testing.assert_allclose(again, model.coefficients_, atol=1e-4)
    np.testing.assert_allclose(model.predict(p.Y[60:], p.operators[60:]), p.X[60:], atol=0.02)
    assert model.score(p.Y[60:], p.operators[60:]) > 0.999
    noise = np.random.default_rng(0).standard_normal(p.Y.shape)
    assert model.score(noise, FourierOperator(p.operators.mask)) < 0.1  # a residual would be 0


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_new_frames_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    X, order = rng.uniform(0, 3, (20, 3)), rng.permutation(20)
    model = LSLinBaseline(max_iter=5000).fit(X)
    np.testing.assert_allclose(
        model.transform(X[order]), model.transform(X)[order], atol=1e-11, rtol=0
    )


def test_zeros_and_huge_penalties_give_zeros():
    p = small()
    plain, shrunk = LSLinBaseline().fit(0 * p.Y, p.operators), LSLinBaseline(2, 100)
    with pytest.warns(RecoveryWarning, match="relative error is about 1"):
        shrunk.fit(p.Y, p.operators)
    for model, Y in [(plain, 0 * p.Y), (shrunk, p.Y)]:
        assert not model.reconstruct().any()
        assert model.rank_ == 0
        assert not model.predict(Y, p.operators).any()


def test_warns_when_stopped_early():
    p = small()
    with pytest.warns(RecoveryWarning, match="after 3 iterations"):
        LSLinBaseline(max_iter=3).fit(p.Y, p.operators)


def test_operators_with_nan():
    with pytest.raises(ValueError, match="operators give NaN"):
        LSLinBaseline().fit(np.ones((3, 2)), np.full((3, 2, 4), np.nan))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"lambda_l": -1}, "lambda_l"),
        ({"lambda_s": np.nan}, "lambda_s"),
        ({"solver": "admm"}, "solver"),
        ({"sparse_domain": "wavelet"}, "sparse_domain"),
        ({"sparse_domain": "temporal_fft", "sparsity": 2}, "needs sparse_domain='identity'"),
        ({"rank": 81}, "rank=81"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_parameters(parameters, message):
    p = small()
    with pytest.raises(ValueError, match=message):
        LSLinBaseline(**parameters).fit(p.Y, p.operators)
