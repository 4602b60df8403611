import numpy as np
import pytest

from lrsccs.datasets import moving_phantom


@pytest.mark.parametrize("frame_shape", [(96, 96), (45, 71)])
@pytest.mark.parametrize("seed", range(3))
def test_parts_are_low_rank_and_sparse(frame_shape, seed):
    low_rank, sparse = moving_phantom(40, frame_shape, random_state=seed)
    assert low_rank.shape == sparse.shape == (40, *frame_shape)
    assert low_rank.dtype == sparse.dtype == np.float32
    assert np.linalg.matrix_rank(low_rank.reshape(40, -1), rtol=1e-5) == 3
    assert 0.01 < (sparse != 0).mean() < 0.03
    assert (sparse != 0).mean(axis=0).max() <= 0.4  # the objects move
    assert (low_rank + sparse).min() >= 0
    assert 0.9 < (low_rank + sparse).max() <= 1 + 1e-6


def test_the_seed_decides():
    first, again, other = (moving_phantom(4, (16, 16), random_state=s)[1] for s in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_sizes():
    assert np.isfinite(moving_phantom(1, (1, 1))).all()
    for arguments in [(0,), (5, (8,)), (5, 8), (5, (8, 0))]:
        with pytest.raises(ValueError, match=r"n_frames|frame_shape"):
            moving_phantom(*arguments)
