import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from lrsccs.solvers.scenes.regions import Regions


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1), st.integers(0, 99))
def test_regions_are_scipys(rows, columns, share, seed):
    mask, other = np.random.default_rng(seed).random((2, rows, columns)) < share
    labels, count = ndimage.label(mask)
    regions, found = Regions(mask), np.zeros(mask.shape, np.int32)
    regions.paint(np.arange(1, regions.count + 1), found)
    assert np.array_equal(found, labels)
    assert np.array_equal(regions.sizes(), np.bincount(labels.ravel())[1:])
    assert np.array_equal(regions.counts(other), np.bincount(labels[other], None, count + 1)[1:])
