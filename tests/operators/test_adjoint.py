import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lrsccs import AltGDminLPS, AltGDminLR, AltGDminMRI, LSLinBaseline, Measurements
from lrsccs.operators import DenseOperator, MeasurementOperator, _adjoint, check_adjoint

RNG = np.random.default_rng(0)
A, E = RNG.normal(size=(2, 60, 30, 40))
C = A + 1j * E
X = RNG.normal(size=(60, 2)) @ RNG.normal(size=(2, 40))
Y = np.einsum("kmn,kn->km", A, X)


class Pair(MeasurementOperator):
    """Measures with one set of matrices, and goes back with the transposes of another."""

    def __init__(self, ahead, back, real=False):
        self.ahead, self.back, self.shape, self.real = ahead, back, ahead.shape, real

    def forward_frame(self, k, x):
        return self.ahead[k] @ x

    def adjoint_frame(self, k, y):
        return self.back[k].T @ y


class RealPart(Pair):
    def adjoint_frame(self, k, y):
        return super().adjoint_frame(k, y).real


def linear_operators(ahead, back):
    pairs = zip(ahead, back, strict=True)
    return [LinearOperator(a.shape, a.dot, b.T.dot, dtype=a.dtype) for a, b in pairs]


RIGHT = {
    "real": Pair(A, A),
    "complex": Pair(C, C.conj()),
    "real frames": Pair(C, C.conj(), real=True),
    "real part": RealPart(C, C.conj(), real=True),
    "zero": Pair(0 * A, 0 * A),
    "array": C,
    "one matrix": A[0],
    "one LinearOperator": aslinearoperator(C[0]),
    "ragged": [A[0], A[1, :7]],
    "mixed": [sparse.csr_array(A[0, :7]), aslinearoperator(C[1])],
    "none": None,
}


@pytest.mark.parametrize("kind", RIGHT)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_a_right_adjoint_passes(kind, dtype):
    assert check_adjoint(RIGHT[kind], dtype=dtype) < 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("operators", "message"),
    [
        (Pair(C, C), "conjugates"),
        (Pair(C, C, real=True), "conjugates"),
        (RealPart(C, C.conj()), "real=True"),
        (Pair(A, -A), "does not match"),
        (Pair(A, 0 * A), "does not match"),
        (Pair(A, A[[0] * 60]), "frame 1 does not match"),
        (Pair(A, A / 40), r"0\.025 times"),
        (Pair(A, A * np.nan), "NaN"),
        (linear_operators(A, E), "rmatvec"),
        (LinearOperator((30, 40), A[0].dot), "no adjoint"),
    ],
)
def test_a_wrong_adjoint_is_named(operators, message, dtype):
    with pytest.raises(ValueError, match=message):
        check_adjoint(operators, dtype=dtype)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_error_is_that_of_the_matrices(scale):
    operators = Pair(scale * A, scale * (A + 1e-3 * E))
    errors = [check_adjoint(operators, frames=[k], tol=1) for k in range(60)]
    assert np.median(errors) == pytest.approx(1e-3, rel=0.25)
    assert check_adjoint(operators, tol=0.01) == max(errors)


@pytest.mark.parametrize("estimator", [AltGDminLPS, AltGDminMRI, LSLinBaseline])
@pytest.mark.parametrize("make", [Pair, linear_operators])
@pytest.mark.parametrize(("ahead", "back"), [(C, C), (A, A[[0] * 60])])
def test_a_fit_refuses_a_wrong_adjoint(estimator, make, ahead, back):
    data = Measurements(Y, make(ahead, back))
    for given in (data, data[:40]):
        with pytest.raises(ValueError, match="conjugate transpose"):
            estimator().fit(given)


def test_a_stream_refuses_a_wrong_adjoint():
    model = AltGDminLR().partial_fit(Y, A)
    with pytest.raises(ValueError, match="conjugate transpose"):
        model.partial_fit(Y, Pair(A, E))


@pytest.mark.parametrize("back", [A.astype(np.float32), A + 1e-3 * E, A + 0.1 * E])
def test_a_fit_takes_an_approximate_adjoint(back):
    assert_allclose(AltGDminLPS().fit_predict(Y, Pair(A, back)), X, atol=1e-9)


def test_a_fit_only_warns_of_a_factor():
    with pytest.warns(UserWarning, match=r"0\.025 times"):
        assert_allclose(AltGDminLPS().fit_predict(Y, Pair(A, A / 40)), X, atol=1e-9)


def test_a_fit_takes_the_real_part_without_being_told():
    _adjoint.screen_adjoint(Measurements(Y, RealPart(C, C.conj())))


def test_built_in_operators_and_matrices_are_not_probed(monkeypatch):
    monkeypatch.delattr(_adjoint, "_probes")
    for operators in (DenseOperator(A), A[0], [sparse.csr_array(a) for a in A]):
        _adjoint.screen_adjoint(Measurements(Y, operators)[:9])
