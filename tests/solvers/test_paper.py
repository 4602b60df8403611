import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrsccs import Measurements
from lrsccs.datasets import make_problem
from lrsccs.operators import FourierOperator, MeasurementOperator
from lrsccs.parallel._threads import ThreadRunner
from lrsccs.solvers.common.energy import energy_rank, energy_window
from lrsccs.solvers.common.monitor import Monitor
from lrsccs.solvers.paper.solver import PaperBlock, solve_paper


def solve(Y, operators, dtype=float, n_jobs=1, **changes):
    data = Measurements(Y, operators)
    settings = {"rank": 2, "energy_threshold": 0.65, "sparsity": 4, "max_iter": 200, "tol": 1e-15}
    with ThreadRunner(data, PaperBlock, n_jobs) as runner:
        solution = solve_paper(
            runner,
            shape=data.operators.shape,
            dtype=np.dtype(dtype),
            seed=0,
            monitor=Monitor(),
            **settings | changes,
        )
    fits = solution.frames
    return fits.coefficients @ solution.basis + fits.sparse.toarray(), solution


def small(**changes):
    return make_problem(100, 50, 80, **{"rank": 2, "random_state": 0} | changes)


def normalised_iht(z, M, rho, steps, s):
    for _ in range(steps):
        g = M.conj().T @ (M @ s - z)
        T = np.flatnonzero(s) if s.any() else np.argsort(abs(g))[-rho:]
        s = s - np.linalg.norm(g[T]) ** 2 / np.linalg.norm(M[:, T] @ g[T]) ** 2 * g
        s[np.argsort(abs(s))[:-rho]] = 0
    return s


def algorithm_1(Y, A, r, rho, iterations):
    """The paper's listing as printed: columns, explicit M_k, pseudo-inverses and a full SVD."""
    q, _, n = A.shape
    S = [normalised_iht(Y[k], A[k], rho, 10, np.zeros(n)) for k in range(q)]
    L0 = np.column_stack([A[k].conj().T @ (Y[k] - A[k] @ S[k]) for k in range(q)])
    U, eta = np.linalg.svd(L0)[0][:, :r], None
    for _ in range(iterations):
        gradient, X = 0, []
        for k in range(q):
            inverse = np.linalg.pinv(A[k] @ U)
            z, M = Y[k] - A[k] @ U @ inverse @ Y[k], A[k] - A[k] @ U @ inverse @ A[k]
            S[k] = normalised_iht(z, M, rho, 3, S[k])
            b = inverse @ (Y[k] - A[k] @ S[k])
            X.append(U @ b + S[k])
            gradient = gradient + np.outer(A[k].conj().T @ (A[k] @ X[k] - Y[k]), b.conj())
        eta = eta or 0.14 / np.linalg.norm(gradient, 2)
        U = np.linalg.qr(U - eta * gradient)[0]
    return np.array(X)


@given(
    n=st.integers(20, 70),
    rank=st.integers(1, 3),
    rho=st.integers(2, 4),
    dtype=st.sampled_from([float, complex]),
    n_jobs=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_iterates_are_those_of_the_listing(n, rank, rho, dtype, n_jobs, seed):
    p = make_problem(25, 18, n, rank=rank, dtype=dtype, random_state=seed)
    found, _ = solve(p.Y, p.operators, dtype, n_jobs, rank=rank, sparsity=rho, max_iter=3)
    expected = algorithm_1(p.Y, p.operators._matrices(np.dtype(dtype)), rank, rho, 3)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("operator", ["dense", "gaussian", "fourier"])
@pytest.mark.parametrize(("rho", "bound"), [(2, 4), (0, 0)])
def test_recovers_to_rounding(rho, bound, operator, dtype):
    p = small(sparsity=rho, operator=operator, dtype=dtype)
    X, solution = solve(p.Y, p.operators, dtype, sparsity=bound)
    assert p.error(X) < 50 * np.finfo(dtype).eps
    assert solution.converged
    assert solution.basis.dtype == solution.frames.sparse.dtype == X.dtype == dtype


def test_threads_change_nothing_even_before_convergence():
    p = small()
    one, three = (solve(p.Y, p.operators, n_jobs=j, rank=None, max_iter=4)[0] for j in (1, 3))
    np.testing.assert_allclose(one, three, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("on_Y", "on_A"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e-6, 1e-6), (1e6, 1e6)]
)
def test_scale(on_Y, on_A, dtype):
    p = small(dtype=dtype)
    A = p.operators._matrices(np.dtype(dtype))
    expected = solve(p.Y, A, dtype, max_iter=3)[0]
    found = solve(p.Y * on_Y, A * on_A, dtype, max_iter=3)[0] * on_A / on_Y
    np.testing.assert_allclose(found, expected, atol=1e4 * np.finfo(dtype).eps)


def test_a_users_operator():
    p = make_problem(40, 30, 40, rank=1, sparsity=1, random_state=0)
    A = p.operators._matrices(np.dtype(float))

    class Mine(MeasurementOperator):
        shape = A.shape

        def forward_frame(self, k, x):
            return A[k] @ x

        def adjoint_frame(self, k, y):
            return y @ A[k]

    assert p.error(solve(p.Y, Mine(), n_jobs=2, rank=1, sparsity=2)[0]) < 1e-13


def test_frames_with_few_measurements_or_none_spoil_no_other():
    p = small(operator="fourier")
    mask = p.operators.mask.copy()
    mask[0], mask[1, 1:] = False, False
    operators = FourierOperator(mask, real=True)
    X, _ = solve(operators.forward(p.X), operators)
    np.testing.assert_allclose(X[2:], p.X[2:], atol=1e-10)
    assert not X[0].any()


def test_truncation_keeps_one_wild_measurement_out_of_the_start():
    p = small(sparsity=0)
    Y = p.Y.copy()
    Y[0, 0] = 300
    U = solve(Y, p.operators, sparsity=0, max_iter=1)[1].basis
    assert np.linalg.svd(U @ p.components.T, compute_uv=False).min() > 0.9


def test_noise_stops_the_iteration():
    p = small(snr_db=40)
    X, solution = solve(p.Y, p.operators, sparsity=2, tol=1e-8)
    assert solution.converged
    assert p.error(X) < 0.01


def test_nothing_to_fit():
    p = small(rank=0)
    assert p.error(solve(p.Y, p.operators, rank=0)[0]) < 1e-13
    X, solution = solve(0 * p.Y, p.operators, rank=None)
    assert solution.converged
    assert not X.any()


def test_energy_rule():
    assert [energy_rank(np.array([5, 3, 2, 0]), b) for b in (0.1, 0.5, 0.65, 1)] == [1, 1, 2, 3]
    assert [energy_window(shape) for shape in [(600, 80, 600), (25, 80, 600), (3, 3, 3)]] == [
        8,
        2,
        1,
    ]
    p = small()
    assert len(solve(p.Y, p.operators, rank=None, max_iter=1)[1].basis) == 2
