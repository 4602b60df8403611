import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import hadamard

from lrsccs import Measurements
from lrsccs.operators import (
    DenseOperator,
    FourierOperator,
    GaussianOperator,
    HadamardOperator,
    IdentityOperator,
    MaskOperator,
    MeasurementOperator,
)


def centred_dft(shape):
    matrix = np.ones((1, 1))
    for n in shape:
        grid = np.arange(n) - n // 2
        matrix = np.kron(matrix, np.exp(-2j * np.pi * np.outer(grid, grid) / n) / np.sqrt(n))
    return matrix


def normal(rng, shape, is_complex=True):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


class Custom(MeasurementOperator):
    def __init__(self, A):
        self.A, self.shape = A, A.shape

    def forward_frame(self, k, x):
        return self.A[k] @ x

    def adjoint_frame(self, k, y):
        return self.A[k].conj().T @ y


def build(kind, rng, q, shape):
    """An operator and, made independently, its matrices."""
    if "hadamard" in kind:
        shape = tuple(2 ** (length // 2) for length in shape)
    n = int(np.prod(shape))
    mask = rng.random((q, *shape)) < 0.5
    mask.flat[0] = True
    if kind in ("dense", "custom"):
        A = normal(rng, (q, 3, n))
        return (DenseOperator if kind == "dense" else Custom)(A), list(A)
    if kind in ("ragged", "sparse"):
        A = [rng.normal(size=(rng.integers(1, 5), n)) for _ in range(q)]
        given = A if kind == "ragged" else [sparse.coo_array(a) for a in A]
        return Measurements([np.ones(len(a)) for a in A], given).operators, A
    if kind == "identity":
        return IdentityOperator(q, n), [np.eye(n)] * q
    if kind == "mask":
        return MaskOperator(mask), [np.eye(n)[m.ravel()] for m in mask]
    if "hadamard" in kind:
        mask.reshape(q, n)[:, 0] |= "sum" in kind
        H = hadamard(n).clip(0 if "0/1" in kind else -1)
        return HadamardOperator(mask, binary="0/1" in kind), [H[m.ravel()] for m in mask]
    maps = normal(rng, (2, *shape)) if "coils" in kind else None
    weights = np.ones((1, n)) if maps is None else maps.reshape(2, n)
    A = [np.vstack([centred_dft(shape)[m.ravel()] * w for w in weights]) for m in mask]
    return FourierOperator(mask, maps, real="real" in kind), A


KINDS = ["dense", "custom", "ragged", "sparse", "identity", "mask"]
KINDS += ["fourier", "real fourier", "coils", "real coils"]
HADAMARD = ["hadamard", "0/1 hadamard", "0/1 hadamard with the sum"]
KINDS += HADAMARD
shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 999), q=st.integers(1, 4), shape=shapes)
def test_every_path_matches_explicit_matrices(kind, seed, q, shape):
    rng = np.random.default_rng(seed)
    op, matrices = build(kind, rng, q, shape)
    _, m, n = op.shape
    A = np.stack([np.pad(a, ((0, m - len(a)), (0, 0))) for a in matrices])
    X, Y = normal(rng, (q, n), not op.real), normal(rng, (q, m))
    back = np.einsum("kmn,km->kn", A.conj(), Y)
    assert_allclose(op.forward(X), np.einsum("kmn,kn->km", A, X), atol=1e-12)
    assert_allclose(op.adjoint(Y), back.real if op.real else back, atol=1e-12)

    frames, chosen = rng.integers(q, size=3), rng.integers(n, size=(3, 2))
    part = pickle.loads(pickle.dumps(op[frames, ...]))
    assert_allclose(part.forward(X[frames]), op.forward(X)[frames], atol=1e-12)
    assert_allclose(op.project(frames, X), np.einsum("kmn,rn->krm", A[frames], X), atol=1e-12)
    assert_allclose(op.columns(frames, chosen, X.dtype), A[frames[:, None], :, chosen], atol=1e-12)


@pytest.mark.parametrize("kind", ["fourier", "real fourier", "real coils", *HADAMARD])
@given(seed=st.integers(0, 999), shape=shapes)
def test_the_solvers_form_is_the_same_problem(kind, seed, shape):
    rng = np.random.default_rng(seed)
    op, matrices = build(kind, rng, 3, shape)
    X = normal(rng, (3, op.shape[2]), not op.real)
    Y, working = op._standardize(op.forward(X))
    assert_allclose(working._without_padding(Y), working.forward(X), atol=1e-12)
    W = working._matrices(X.dtype)
    assert_allclose(working.adjoint(Y), np.einsum("kmn,km->kn", W.conj(), Y), atol=1e-12)
    for w, a in zip(W, matrices, strict=True):
        a = np.vstack([a.real, a.imag]) if op.real else a
        assert_allclose(np.linalg.pinv(w, 1e-9) @ w, np.linalg.pinv(a, 1e-9) @ a, atol=1e-7)


@pytest.mark.parametrize("shape", [(7, 9), (6, 10)])
def test_odd_and_even_frames_against_the_explicit_dft(shape):
    x = normal(np.random.default_rng(0), (1, *shape))
    Y = FourierOperator(np.ones((1, *shape), bool)).forward(x)
    assert_allclose(Y[0], centred_dft(shape) @ x.ravel(), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_single_precision_is_kept(kind):
    op, _ = build(kind, np.random.default_rng(0), 2, (4, 3))
    Y = op.forward(np.ones((2, op.shape[2]), np.float32))
    assert Y.real.dtype == op.adjoint(Y).real.dtype == np.float32


@given(seed=st.integers(0, 999))
def test_gaussian_matrices_do_not_depend_on_slicing_or_pickling(seed):
    op = GaussianOperator(6, 50, 400, random_state=seed)
    A = op._matrices(np.dtype(float))
    assert abs(A.std() - 1) < 0.02 and abs(np.vdot(A[0], A[1])) < 0.05 * A[0].size
    stored = pickle.dumps(op[[4, 1]])
    assert len(stored) < 1000
    X = np.random.default_rng(seed).normal(size=(2, 400))
    assert_allclose(pickle.loads(stored).forward(X), np.einsum("kmn,kn->km", A[[4, 1]], X))
    later = GaussianOperator(2, 50, 400, seed, frame_ids=[4, 1])
    assert_allclose(later.adjoint(X[:, :50]), np.einsum("kmn,km->kn", A[[4, 1]], X[:, :50]))


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "A.npy", np.ones((5, 3, 4)))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    assert np.shares_memory(DenseOperator(A)[1:3]._matrices(A.dtype), A)
    assert np.shares_memory(DenseOperator(A)[[3, 0]]._A, A)


@pytest.mark.parametrize("mark", [1, 255, 1.0])
def test_masks_of_numbers(mark):
    assert MaskOperator([[mark, 0, mark]]).forward([[1, 2, 3]]).tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MaskOperator([[0, 0.5, 1]]), "mask != 0"),
        (lambda: FourierOperator(np.ones(4)), "frames on the first axis"),
        (lambda: FourierOperator(np.ones((2, 4, 5)), np.ones((4, 5, 3))), "coils on the first"),
        (lambda: DenseOperator(np.ones((3, 4))), r"\(q, m, n\)"),
        (lambda: DenseOperator([np.ones((2, 4)), np.ones((2, 5))]), r"A\[1\] has shape"),
        (lambda: DenseOperator(np.ones((2, 3, 4))).adjoint(np.ones((3, 2))), "transposed"),
        (lambda: IdentityOperator(2, 6, frame_shape=(2, 2)), "has 4 entries"),
        (lambda: GaussianOperator(2, 0, 4), "n_measurements"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_seed_gives_the_same_matrices_in_every_release():
    first_column = GaussianOperator(2, 3, 4, random_state=7).forward(np.eye(4)[[0, 0]])
    released = [[-0.610502, -0.042759, -1.266629], [0.680248, -0.709546, 0.659673]]
    assert_allclose(first_column, released, atol=1e-6)
