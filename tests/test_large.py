"""Problems whose matrices are never all in memory."""

import tracemalloc

import numpy as np
import pytest

from lrsccs import AltGDminLPS
from lrsccs.datasets import make_problem
from lrsccs.operators import GaussianOperator, _gaussian

SHAPE = (300, 60, 600)


def fit_and_peak(Y, operators):
    small = make_problem(50, 30, 40, rank=1, random_state=0)
    AltGDminLPS().fit(small.Y, small.operators)  # so that compiling is not counted
    tracemalloc.start()
    model = AltGDminLPS().fit(Y, operators)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return model, peak


@pytest.mark.parametrize(("dtype", "order"), [("<f8", "C"), (">f8", "C"), ("<f8", "F")])
def test_memory_maps_are_read_in_pieces(tmp_path, dtype, order):
    problem = make_problem(*SHAPE, rank=1, random_state=0)
    A = np.random.default_rng(0).normal(size=SHAPE).astype(dtype, order=order)
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "Y.npy", np.einsum("kmn,kn->km", A, problem.X))
    model, peak = fit_and_peak(*(np.load(tmp_path / f"{x}.npy", mmap_mode="r") for x in "YA"))
    assert problem.error(model.reconstruct()) < 1e-12
    assert peak < A.nbytes / 3


def test_seeded_matrices_are_made_in_pieces(monkeypatch):
    monkeypatch.setattr(_gaussian, "_CACHE_BYTES", 0)
    problem = make_problem(*SHAPE, rank=1, random_state=0)
    operators = GaussianOperator(*SHAPE, random_state=0)
    model, peak = fit_and_peak(operators.forward(problem.X), operators)
    assert problem.error(model.reconstruct()) < 1e-12
    assert peak < 8 * np.prod(SHAPE) / 3
