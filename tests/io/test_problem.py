"""A researcher's own Y and A."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from lrsccs.io import read_problem
from lrsccs.io._problem import kind_of


def problem(q=4, m=3, n=6, factor=1):
    rng = np.random.default_rng(0)
    X, A = rng.standard_normal((q, n)), rng.standard_normal((q, m, n)) * factor
    return X, np.einsum("kmn,kn->km", A, X), A


def save_v5(path, variables):
    def cell(items):
        cells = np.empty((1, len(items)), object)
        for k, item in enumerate(items):
            cells[0, k] = item
        return cells

    savemat(path, {k: cell(v) if isinstance(v, list) else v for k, v in variables.items()})


@pytest.fixture(params=["v5", "v73"])
def save_mat(request):
    return save_v5 if request.param == "v5" else request.getfixturevalue("save_v73")


def check(data, X, Y):
    assert_allclose(data.Y, Y)
    assert_allclose(data.operators.forward(X), Y)


@given(
    sizes=st.tuples(*[st.integers(1, 5)] * 3),
    by_columns=st.booleans(),
    name=st.sampled_from(["p.mat", "p.npz"]),
    factor=st.sampled_from([1, 1 + 2j]),
)
def test_both_layouts_are_read_or_refused(tmp_path, sizes, by_columns, name, factor):
    X, Y, A = problem(*sizes, factor)
    variables = {"Y": Y.T, "A": A.transpose(1, 2, 0)} if by_columns else {"Y": Y, "A": A}
    path = tmp_path / name
    savemat(path, variables) if name == "p.mat" else np.savez(path, **variables)
    assert kind_of(path) == "problem"
    check(read_problem(path, axes="mq" if by_columns else "qm"), X, Y)
    if variables["A"].shape[1] == variables["A"].shape[2]:
        with pytest.raises(ValueError, match=r"fits both.*--axes"):
            read_problem(path)
    else:
        check(read_problem(path), X, Y)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_array])
def test_cell_arrays(tmp_path, save_mat, wrap):
    X, Y, A = problem()
    for stored in (Y.T, Y, [y[:, None] for y in Y]):
        save_mat(tmp_path / "p.mat", {"Y": stored, "A": [wrap(a) for a in A]})
        check(read_problem(tmp_path / "p.mat"), X, Y)
    counts = [3, 1, 2, 3]
    ragged = {"Y": [y[:c, None] for y, c in zip(Y, counts, strict=True)]}
    ragged["A"] = [wrap(a[:c]) for a, c in zip(A, counts, strict=True)]
    save_mat(tmp_path / "p.mat", ragged)
    check(read_problem(tmp_path / "p.mat"), X, Y * (np.arange(3) < np.c_[counts]))


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_array])
def test_one_matrix_for_all_frames(tmp_path, save_mat, wrap):
    X, _, A = problem()
    save_mat(tmp_path / "p.mat", {"Y": A[0] @ X.T, "A": wrap(A[0])})
    check(read_problem(tmp_path / "p.mat"), X, X @ A[0].T)


def test_matlab_flattens_frames_by_columns(tmp_path, save_mat):
    X, Y, A = problem()
    images = X.reshape(4, 3, 2).transpose(0, 2, 1)
    for stored in (A.transpose(1, 2, 0), list(A), [sparse.csc_array(a) for a in A]):
        save_mat(tmp_path / "p.mat", {"Y": Y.T, "A": stored})
        check(read_problem(tmp_path / "p.mat", frame_shape=(2, 3)), images, Y)
    np.savez(tmp_path / "p.npz", Y=Y, A=A, frame_shape=(2, 3))
    check(read_problem(tmp_path / "p.npz"), X.reshape(4, 2, 3), Y)


def test_faults_are_named(tmp_path):
    _, Y, A = problem()
    for variables, message in [
        ({"Y": Y}, "no variable 'A'"),
        ({"Y": Y[1:], "A": A}, r"Y is \(3, 3\) and A is \(4, 3, 6\)"),
        ({"Y": Y * np.nan, "A": A}, "Y holds NaN"),
        ({"Y": Y, "A": A * np.inf}, "A holds NaN"),
        ({"Y": Y, "A": A, "frame_shape": (4, 4)}, "16 entries"),
        ({"Y": Y, "A": A, "frame_shape": (np.inf, 1.5)}, "frame_shape"),
        ({"Y": "text", "A": A}, "not numbers"),
    ]:
        np.savez(tmp_path / "p.npz", **variables)
        with pytest.raises(ValueError, match=message) as error:
            read_problem(tmp_path / "p.npz")
        assert "p.npz" in str(error.value)


def test_kinds(tmp_path):
    np.savez(tmp_path / "s.npz", format_version=1, Y=1, A=1)
    np.savez(tmp_path / "k.npz", kspace=1)
    np.save(tmp_path / "k.npy", 1)
    assert [kind_of(tmp_path / n) for n in ("s.npz", "k.npz", "k.npy")] == [
        "sketch",
        *["kspace"] * 2,
    ]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        kind_of(tmp_path / "absent.h5")
