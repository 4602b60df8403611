import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from lrsccs import AltGDminLPS, Measurements
from lrsccs.operators import HadamardOperator


def patterns(n, binary):
    return (hadamard(n) > 0).astype(float) if binary else hadamard(n, float)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("n", [1, 2, 4, 8, 1024])
def test_all_rows_are_scipys(n, binary):
    x = np.random.default_rng(0).normal(size=(1, n))
    x.flags.writeable = False
    operators = HadamardOperator(np.ones((1, n)), binary=binary)
    assert_allclose(operators.forward(x)[0], patterns(n, binary) @ x[0], atol=1e-11)
    assert_allclose(operators.adjoint(x)[0], patterns(n, binary).T @ x[0], atol=1e-11)


def planted(binary, dtype=np.float64, q=200, n=128):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(q, 2)) @ rng.normal(size=(2, n))
    X[np.arange(q), rng.integers(n, size=q)] += 20
    X = X * (1 + 2j) if np.dtype(dtype).kind == "c" else X
    mask = rng.random((q, n)) < 0.45
    mask[:, 0] |= binary
    Y = [(patterns(n, binary)[rows] @ x).astype(dtype) for rows, x in zip(mask, X, strict=True)]
    return Measurements(Y, HadamardOperator(mask, binary=binary)), X


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("dtype", "atol"), [("f8", 1e-9), ("f4", 1e-3), ("c16", 1e-9)])
def test_a_planted_problem_is_recovered(binary, dtype, atol):
    data, X = planted(binary, dtype)
    model = AltGDminLPS(n_jobs=2).fit(data[:150])
    assert (model.rank_, model.components_.dtype) == (2, dtype)
    assert_allclose(model.reconstruct(), X[:150], atol=atol)
    assert_allclose(model.predict(data[150:]), X[150:], atol=atol)


def test_a_stream():
    data, X = planted(binary=True)
    model = AltGDminLPS()
    for at in (slice(0, 80), slice(80, 90), slice(90, 200)):
        assert_allclose(model.partial_fit(data[at]).reconstruct(), X[at], atol=1e-8)


def test_all_slices_choose_the_same_form():
    mask = np.ones((3, 8), bool)
    whole = HadamardOperator(mask.copy(), binary=True)
    mask[2, 0] = False
    lacking = HadamardOperator(mask, binary=True)
    for operators, transform in ((whole, "WalshHadamard"), (lacking, "Transform")):
        for part in (operators, operators[:1], operators[[2, 0]], operators[:1]._join([])):
            form = part._standardize(np.ones(part.shape[:2]))[1]
            assert type(form._factor()[0]).__name__ == transform
    assert whole._join([lacking]) is None
    assert whole._join([HadamardOperator(whole.mask)]) is None


def test_frames_may_be_pictures():
    X = np.random.default_rng(0).normal(size=(2, 4, 8))
    flat = HadamardOperator(np.ones((2, 32)), frame_shape=(4, 8))
    for operators in (flat, HadamardOperator(np.ones((2, 4, 8)))):
        assert operators.frame_shape == (4, 8)
        assert_allclose(operators.forward(X), X.reshape(2, 32) @ hadamard(32), atol=1e-12)


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match=r"power of two.* 16 entries"):
        HadamardOperator(np.ones((2, 12)))
    with pytest.raises(ValueError, match="has 12 entries"):
        HadamardOperator(np.ones((2, 16)), frame_shape=(3, 4))
