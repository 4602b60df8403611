"""The accelerated solver on planted problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs import AltGDminLPS, AltGDminLR
from lrsccs.datasets import make_problem, moving_phantom, uniform_mask
from lrsccs.io import read_video
from lrsccs.operators import FourierOperator


def relative(X, truth):
    return np.linalg.norm(X.reshape(truth.shape) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("outliers", ["S1", "S2"])
@pytest.mark.parametrize("sparsity", [2, 7])
def test_the_papers_problem(sparsity, outliers):
    problem = make_problem(sparsity=sparsity, outliers=outliers, random_state=100)
    model = AltGDminLPS(4, sparsity=7).fit(problem.Y, problem.operators)
    assert problem.error(model.reconstruct()) < 1e-13
    assert relative(model.decompose()[1], problem.sparse.toarray()) < 1e-12


def test_less_than_half_the_papers_measurements():
    problem = make_problem(n_measurements=35, random_state=101)
    model = AltGDminLPS(4, sparsity=5).fit(problem.Y, problem.operators)
    assert problem.error(model.reconstruct()) < 1e-12


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("operator", "m", "n", "sparsity"),
    [
        ("dense", 60, 150, 2),
        ("gaussian", 60, 150, 2),
        ("fourier", 60, 150, 2),
        ("fourier", 1500, 5000, 100),
        ("mask", 100, 150, 3),
    ],
)
def test_every_operator_and_type(operator, m, n, sparsity, dtype):
    problem = make_problem(
        150, m, n, rank=3, sparsity=sparsity, operator=operator, dtype=dtype, random_state=0
    )
    model = AltGDminLPS().fit(problem.Y, problem.operators)
    low_rank, sparse = model.decompose()
    close = 1e-12 if np.finfo(dtype).bits == 64 else 3e-5
    assert model.rank_ == 3
    assert low_rank.dtype == sparse.dtype == dtype
    assert relative(low_rank, problem.coefficients @ problem.components) < 3 * close
    assert_allclose(model.components_ @ model.components_.conj().T, np.eye(3), atol=close)
    if operator != "mask":  # an outlier that is not observed cannot be known
        assert problem.error(low_rank + sparse) < close
        assert model.sparse_.nnz <= 1.01 * problem.sparse.nnz


@settings(max_examples=15)
@given(
    rank=st.integers(1, 6),
    sparsity=st.integers(0, 5),
    condition=st.sampled_from([1, 10, 100]),
    seed=st.integers(0, 10**6),
)
def test_finds_the_rank_when_told_nothing(rank, sparsity, condition, seed):
    m = max(40, 12 * (rank + sparsity))
    problem = make_problem(
        200, m, 200, rank=rank, sparsity=sparsity, condition_number=condition, random_state=seed
    )
    model = AltGDminLPS().fit(problem.Y, problem.operators)
    assert model.rank_ == rank
    assert problem.error(model.reconstruct()) < 1e-12


@pytest.mark.parametrize("snr_db", [20, 40])
def test_noise_is_averaged_down_and_estimated(snr_db):
    problem = make_problem(200, 80, 200, rank=3, snr_db=snr_db, random_state=0)
    model = AltGDminLPS().fit(problem.Y, problem.operators)
    noise = 10 ** (-snr_db / 20)
    unknowns = 3 * 400 + 2 * 200
    assert model.rank_ == 3
    assert problem.error(model.reconstruct()) < 1.5 * noise * np.sqrt(unknowns / problem.Y.size)
    assert model.holdout_error_ == pytest.approx(noise, rel=0.25)


@pytest.mark.parametrize("solver", ["accelerated", "paper"])
def test_low_rank_alone(solver):
    problem = make_problem(150, 40, 100, rank=2, sparsity=0, random_state=0)
    model = AltGDminLR(2, solver=solver, max_iter=500).fit(problem.Y, problem.operators)
    assert model.sparse_.nnz == 0
    assert problem.error(model.reconstruct()) < 1e-12


def test_the_bound_on_sparsity_holds():
    problem = make_problem(
        100, 1500, 4000, sparsity=50, operator="fourier", snr_db=20, rank=1, random_state=0
    )
    for sparsity in (30, 30 / 4000):
        model = AltGDminLPS(sparsity=sparsity).fit(problem.Y, problem.operators)
        assert np.diff(model.sparse_.indptr).max() == 30


@pytest.mark.parametrize("observed", [1.0, 0.4])
def test_robust_pca_with_missing_entries(observed):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(400, 5)) @ rng.normal(size=(5, 300))
    outliers = (rng.random(truth.shape) < 0.1) * rng.uniform(-30, 30, truth.shape)
    hidden = rng.random(truth.shape) >= observed
    model = AltGDminLPS().fit(np.where(hidden, np.nan, truth + outliers))
    assert relative(model.decompose()[0], truth) < 1e-10
    assert_array_equal(model.sparse_.toarray() != 0, (outliers != 0) & ~hidden)
    masked = AltGDminLPS().fit(np.ma.array(truth + outliers, mask=hidden))
    assert_array_equal(masked.reconstruct(), model.reconstruct())


def test_an_empty_road_and_a_lorry():
    rng = np.random.default_rng(0)
    road = 100 + 30 * np.sin(np.arange(48) / 5)[:, None] * np.cos(np.arange(60) / 7)
    frames = road + rng.normal(size=(60, 48, 60))
    for k in range(20, 30):
        frames[k, :, 4 * (k - 20) :][:, :20] = 220
    counts = np.diff(AltGDminLPS().fit(frames).sparse_.indptr)
    assert_allclose(counts[20:30], 48 * 20, rtol=0.03)
    assert np.delete(counts, np.s_[20:30]).max() <= 3


def sketched(frames, ratio, seed=0):
    operators = FourierOperator(uniform_mask(len(frames), frames.shape[1:], ratio, seed), real=True)
    return operators.forward(frames), operators


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 20, 21])
def test_the_phantoms_parts_are_told_apart(seed):
    low_rank, sparse = moving_phantom(random_state=seed)
    model = AltGDminLPS().fit(*sketched(low_rank + sparse, 0.25, seed))
    assert relative(model.reconstruct(), low_rank + sparse) < 0.01
    assert relative(model.decompose()[0], low_rank) < 0.02


@pytest.mark.parametrize(
    ("name", "count", "most"), [("highway.avi", 100, 0.02), ("escalator.avi", None, 0.075)]
)
def test_real_recordings(real_data, name, count, most):
    frames = read_video(real_data(name))[:count].astype(np.float32)
    model = AltGDminLPS().fit(*sketched(frames, 0.2, seed=5))
    assert relative(model.reconstruct(), frames) < most


def test_a_flickering_lamp_is_background_and_a_passing_disc_is_not():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:40, :60]
    lamp = 8 * rng.normal(size=(80, 1, 1)) * np.exp(-((x - 45) ** 2 + (y - 10) ** 2) / 200)
    background = 100 + 20 * np.sin(x / 6) + lamp + rng.normal(size=(80, 40, 60))
    disc = np.array([(x - 0.7 * k) ** 2 + (y - 28) ** 2 < 50 for k in range(80)])
    model = AltGDminLPS().fit(background + 60 * disc)
    found = model.sparse_.toarray().reshape(disc.shape) != 0
    assert model.rank_ == 2
    assert np.count_nonzero(found != disc) < 0.1 * np.count_nonzero(disc)


def table(q, n, rank, share, seed):
    rng = np.random.default_rng(seed)
    low_rank = rng.normal(size=(q, rank)) @ rng.normal(size=(rank, n))
    return low_rank, (rng.random((q, n)) < share) * rng.uniform(-30, 30, (q, n))


@pytest.mark.parametrize("seed", range(10, 14))
@pytest.mark.parametrize("rank", [1, 3])
def test_the_outliers_of_one_entry_do_not_become_a_component(rank, seed):
    low_rank, outliers = table(50, 400, rank, 0.1, seed)
    model = AltGDminLPS().fit(low_rank + outliers)
    assert model.rank_ == rank
    assert relative(model.decompose()[0], low_rank) < 1e-9


@pytest.mark.parametrize("seed", range(20, 24))
def test_columns_in_different_units(seed):
    low_rank, outliers = table(300, 40, 3, 0.05, seed)
    units = 10 ** np.random.default_rng(seed).uniform(-2, 2, 40)
    model = AltGDminLPS().fit((low_rank + outliers) * units)
    assert model.rank_ == 3
    assert relative(model.decompose()[0] / units, low_rank) < 1e-8


def test_a_flattened_picture_on_a_dark_ground():
    low_rank, sparse = (
        part.reshape(80, -1) for part in moving_phantom(80, (40, 40), random_state=3)
    )
    noise = np.random.default_rng(0).normal(0, 0.003, sparse.shape)
    model = AltGDminLPS().fit(low_rank + sparse + noise)
    assert relative(model.decompose()[0], low_rank) < 0.01
