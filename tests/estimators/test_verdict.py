"""Degenerate problems give the right answer, or a warning that names the cause."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs import AltGDminLPS, AltGDminLR, LSLinBaseline, RecoveryWarning
from lrsccs.datasets import make_problem
from lrsccs.operators import DenseOperator, FourierOperator, MaskOperator

KINDS = {
    "dense": (100, 50, 100),
    "fourier": (100, 50, 100),
    "many": (100, 1200, 3000),
    "identity": (100, 100, 100),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def also(*starts):
    """Other warnings that come with the one that a test expects."""
    return pytest.mark.filterwarnings(*(f"ignore:{text}:lrsccs.RecoveryWarning" for text in starts))


UNCONVERGED, POOR = "The fit had not converged", "The fit predicts held-out"


def planted(kind, **more):
    operator = {"many": "fourier", "identity": "mask"}.get(kind, kind)
    return make_problem(*KINDS[kind], **{"rank": 2} | more, operator=operator, random_state=0)


@every_kind
@pytest.mark.parametrize(
    "model",
    [AltGDminLPS(), AltGDminLPS(2), AltGDminLPS(solver="paper"), AltGDminLR(), LSLinBaseline()],
    ids=repr,
)
def test_all_zeros(kind, model):
    problem = planted(kind)
    assert not model.fit_predict(0 * problem.Y, problem.operators).any()
    assert not model.predict(0 * problem.Y, problem.operators).any()
    assert model.converged_


@every_kind
@pytest.mark.parametrize(("rank", "sparsity"), [(0, 2), (2, 0)])
def test_one_part_is_missing(kind, rank, sparsity):
    problem = planted(kind, rank=rank, sparsity=sparsity)
    for model in (AltGDminLPS(), AltGDminLPS(rank)):
        model.fit(problem.Y, problem.operators)
        assert model.rank_ == rank
        assert model.sparse_.nnz == problem.sparse.nnz
        assert problem.error(model.reconstruct()) < 1e-12
        assert problem.error(model.predict(problem.Y, problem.operators)) < 1e-10


@every_kind
def test_repeated_frames(kind):
    problem = planted(kind, sparsity=0)
    X = problem.X[[0] * 100]
    model = AltGDminLPS().fit(problem.operators.forward(X), problem.operators)
    assert model.rank_ == 1
    assert_allclose(model.reconstruct(), X, atol=1e-11)


@every_kind
def test_a_rank_that_is_too_high_does_no_harm(kind):
    problem = planted(kind, sparsity=0)
    assert problem.error(AltGDminLPS(4).fit_predict(problem.Y, problem.operators)) < 1e-9


@every_kind
@also(POOR)
def test_a_frame_of_garbage_is_named_and_harms_no_other(kind):
    problem = planted(kind)
    Y = problem.Y.copy()
    Y[13] = 100 * np.random.default_rng(0).normal(size=Y.shape[1])
    with pytest.warns(RecoveryWarning, match="not recovered: 13 "):
        model = AltGDminLPS().fit(Y, problem.operators)
    assert_array_equal(model.unrecovered_frames_, [13])
    if kind == "identity":  # whole frames leave room for all of it in the sparse part
        assert model.sparse_[[13]].nnz > 90
    else:
        assert model.residuals_.argmax() == 13
    assert_allclose(np.delete(model.reconstruct() - problem.X, 13, axis=0), 0, atol=1e-8)


def test_one_whole_frame():
    frame = np.arange(1.0, 36).reshape(1, 5, 7)
    assert_allclose(AltGDminLPS().fit(frame).decompose()[0], frame.reshape(1, -1))


@pytest.mark.parametrize("kind", ["dense", "fourier", "many"])
def test_one_measured_frame_warns(kind):
    problem = planted(kind)
    model = AltGDminLPS()
    assert (
        "held-out measurements poorly" if kind == "dense" else "never measured"
    ) in fit_and_warnings(model, problem.Y[:1], problem.operators[:1])
    assert np.isfinite(model.reconstruct()).all()


@also(UNCONVERGED, POOR, "These frames were not")
@pytest.mark.parametrize("model", [AltGDminLPS(), AltGDminLPS(4), AltGDminLR(4)], ids=repr)
@pytest.mark.parametrize("m", [6, 8])
def test_too_few_measurements_warn(model, m):
    problem = make_problem(100, m, 100, random_state=0)
    with pytest.warns(RecoveryWarning, match="interpolates|too few measurements"):
        model.fit(problem.Y, problem.operators)


@also(UNCONVERGED, "The paper's solver diverged")
@pytest.mark.parametrize("model", [AltGDminLPS(4, solver="paper"), LSLinBaseline()], ids=repr)
def test_the_reference_solvers_warn_too(model):
    problem = make_problem(100, 8, 100, random_state=0)
    with pytest.warns(RecoveryWarning, match="interpolates"):
        model.fit(problem.Y, problem.operators)


def test_the_wrong_operators_warn():
    problem = planted("dense")
    with pytest.warns(RecoveryWarning, match="not those that took them"):
        AltGDminLPS().fit(problem.Y, problem.operators[::-1])


@also(".* are never measured")
@pytest.mark.parametrize("estimator", [AltGDminLPS, LSLinBaseline])
@pytest.mark.parametrize("kind", ["dense", "fourier", "many"])
def test_one_matrix_for_all_frames_warns(kind, estimator):
    problem = planted(kind)
    operators = problem.operators[[0] * 100]
    with pytest.warns(RecoveryWarning, match="same operator"):
        estimator().fit(operators.forward(problem.X), operators)


def test_a_pixel_that_is_never_measured():
    problem = planted("dense")
    A = np.random.default_rng(0).normal(size=(100, 50, 200))
    A[..., 7] = 0
    X = make_problem(100, 1, 200, rank=2, random_state=0).X
    with pytest.warns(RecoveryWarning, match="1 of the 200 entries"):
        found = AltGDminLPS().fit_predict((A @ X[..., None])[..., 0], A)
    assert_allclose(found, X * (np.arange(200) != 7), atol=1e-10)
    frames = problem.X
    frames[:, 7] = np.nan
    with pytest.warns(RecoveryWarning, match="1 of the 100 entries"):
        found = AltGDminLPS().fit_predict(frames)
    assert_allclose(found, np.nan_to_num(frames), atol=1e-10)


def test_a_mean_level_that_is_never_measured():
    mask = np.random.default_rng(0).random((100, 400)) < 0.3
    mask[:, 200] = False
    operators = FourierOperator(mask, real=True)
    X = 5 + make_problem(100, 1, 400, rank=1, sparsity=0, random_state=0).X
    with pytest.warns(RecoveryWarning, match="1 of the 400 entries"):
        AltGDminLPS().fit(operators.forward(X), operators)


def test_a_frame_with_nothing_observed():
    frames = planted("identity").X
    truth, frames[5] = frames.copy(), np.nan
    with pytest.warns(RecoveryWarning, match="not recovered: 5 "):
        found = AltGDminLPS().fit_predict(frames)
    low_rank = np.delete(planted("identity").coefficients @ planted("identity").components, 5, 0)
    assert_allclose(found[5], low_rank.mean(axis=0), atol=1e-10)
    assert_allclose(np.delete(found - truth, 5, axis=0), 0, atol=1e-10)


def test_too_few_iterations_warn():
    problem = planted("dense")
    with pytest.warns(RecoveryWarning, match="after 3 iterations. Raise max_iter"):
        model = AltGDminLPS(max_iter=3).fit(problem.Y, problem.operators)
    assert not model.converged_
    assert len(model.history_["residual"]) == 3


def fit_and_warnings(model, Y, operators=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(Y, operators)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("q", [10, 20, 30])
@pytest.mark.parametrize(("operator", "m", "n"), [("dense", 50, 100), ("fourier", 100, 400)])
def test_a_fit_of_few_frames_is_right_or_warns(operator, m, n, q, rank):
    problem = make_problem(q, m, n, rank=rank, operator=operator, random_state=7)
    model = AltGDminLPS()
    said = fit_and_warnings(model, problem.Y, problem.operators)
    assert said or problem.error(model.reconstruct()) < 1e-3


def test_an_entry_seen_in_fewer_frames_than_the_rank():
    frames = planted("identity", rank=3, sparsity=0).X
    frames[2:, 7] = np.nan
    with pytest.warns(RecoveryWarning, match="1 entries .* fewer frames than the rank, 3"):
        AltGDminLR(3).fit(frames)


@pytest.mark.parametrize("seed", range(4))
def test_robust_pca_of_few_frames_is_right_or_warns(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(16, 3)) @ rng.normal(size=(3, 400))
    outliers = (rng.random(truth.shape) < 0.1) * rng.uniform(-10, 10, truth.shape)
    model = AltGDminLPS(3)
    said = fit_and_warnings(model, truth + outliers)
    assert "A few entries" in said or np.abs(model.decompose()[0] - truth).max() < 1e-3


@pytest.mark.parametrize(("operator", "m"), [("dense", 80), ("fourier", 60), ("mask", 150)])
def test_plain_noise_raises_no_doubt(operator, m):
    problem = make_problem(40, m, 150, rank=2, operator=operator, snr_db=25, random_state=0)
    assert not fit_and_warnings(AltGDminLPS(), problem.Y, problem.operators)


def nearly_flat(seed):
    """The mean level is a component of its own, which only frequency zero shows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 256)) + 10
    return X, rng.random((100, 16, 16)) < 0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [AltGDminLPS(), AltGDminLR(3)], ids=repr)
def test_held_out_measurements_are_put_back_in_an_exact_fit(model, seed):
    X, mask = nearly_flat(seed)
    mask[:, 8, 8] = True
    operators = FourierOperator(mask)
    assert_allclose(model.fit_predict(operators.forward(X), operators), X, atol=1e-9)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_frames_that_cannot_see_a_component_are_named(noise):
    X, mask = nearly_flat(5)
    operators = FourierOperator(mask)
    Y = operators.forward(X + np.random.default_rng(0).normal(0, noise, X.shape))
    with pytest.warns(RecoveryWarning, match="not recovered"):
        model = AltGDminLPS(3).fit(Y, operators)
    assert_array_equal(model.unrecovered_frames_, np.flatnonzero(~mask[:, 8, 8]))


@pytest.mark.parametrize(("dtype", "spike"), [("f4", 1e9), ("f8", 1e20)])
def test_one_huge_entry_harms_no_other_frame(dtype, spike):
    truth = planted("identity", sparsity=0).X
    frames = truth.astype(dtype)
    frames[0, 0] = spike
    with pytest.warns(RecoveryWarning, match="drowns"):
        found = AltGDminLPS().fit_predict(frames)
    assert_allclose(found[1:], truth[1:], atol=1e-5)


@pytest.mark.parametrize("model", [AltGDminLPS(), LSLinBaseline(max_iter=20)], ids=repr)
@pytest.mark.parametrize("rows", [0, slice(None)])
def test_a_fill_value_is_named(model, rows):
    frames = planted("identity").X.astype(np.float32)
    frames[rows, 3] = 9.96921e36
    assert "9.97e+36, drowns" in fit_and_warnings(model, frames)


def test_a_whole_frame_of_garbage_is_named():
    frames = planted("identity").X
    frames[13] = np.random.default_rng(0).normal(size=100)
    assert "not recovered: 13 " in fit_and_warnings(AltGDminLPS(), frames)


def test_too_few_whole_frames_warn():
    frames = np.random.default_rng(0).normal(size=(2, 200))
    assert "2 are too few" in fit_and_warnings(AltGDminLPS(), frames)
    assert_allclose(AltGDminLPS(2).fit_predict(frames), frames, atol=1e-10)


@pytest.mark.parametrize("model", [AltGDminLPS(2, solver="paper"), LSLinBaseline()], ids=repr)
def test_the_reference_solvers_name_what_is_never_measured(model):
    model.set_params(max_iter=3)
    rng = np.random.default_rng(0)
    A, mask = rng.normal(size=(60, 20, 40)), rng.random((60, 40)) < 0.5
    A[..., 7] = mask[:, 7] = 0
    for operators in (DenseOperator(A), FourierOperator(mask), MaskOperator(mask)):
        Y = operators.forward(rng.normal(size=(60, 40)))
        assert "1 of the 40 entries" in fit_and_warnings(model, Y, operators)


@pytest.mark.parametrize("method", ["predict", "transform"])
def test_new_frames_that_are_not_recovered_are_named(method):
    problem = planted("dense")
    A = problem.operators.project(np.arange(100), np.eye(100)).transpose(0, 2, 1)
    apply = getattr(AltGDminLPS().fit(problem.Y, A), method)
    with pytest.warns(RecoveryWarning, match=r"new frames were not recovered: 1, 2\."):
        apply(problem.Y[:5], A[[0, 2, 1, 3, 4]])
    with pytest.warns(RecoveryWarning, match=r"new frames were not recovered: 0\."):
        apply(problem.Y[:1, :2], A[:1, :2])
