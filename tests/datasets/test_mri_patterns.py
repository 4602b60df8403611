import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs import datasets

shapes = st.lists(st.integers(2, 12), min_size=2, max_size=3).map(tuple)


def test_spokes_run_on_by_the_golden_angle():
    spokes = (datasets.radial_trajectory(3, 2, 8) @ [1, 1j]).reshape(6, 8)
    assert_allclose(spokes[0], np.arange(-4, 4) * np.pi / 4)
    assert_allclose(np.angle(spokes[1:, 0] / spokes[:-1, 0], deg=True), 111.246, atol=1e-3)


def test_golden_angle_lines_point_by_point():
    expected = np.zeros((3, 17, 17), bool)
    for line in range(12):
        angle = line * np.pi * (5**0.5 - 1) / 2
        for t in range(-8, 9):
            expected[line // 4, 8 + round(t * np.cos(angle)), 8 + round(t * np.sin(angle))] = True
    assert_array_equal(datasets.golden_angle_mask(3, (17, 17), 4), expected)


@given(shape=shapes, acceleration=st.floats(1, 20), seed=st.integers(0, 99))
def test_variable_density_takes_whole_readouts_and_the_centre(shape, acceleration, seed):
    mask = datasets.variable_density_mask(3, shape, acceleration, seed)
    assert_array_equal(mask, datasets.variable_density_mask(3, shape, acceleration, seed))
    assert (mask == mask[..., :1]).all() and mask[:, *(n // 2 for n in shape)].all()
    assert abs(mask[0, ..., 0].sum() - np.prod(shape[:-1]) / acceleration) < 1


def test_density_falls_off():
    density = datasets.variable_density_mask(300, (64, 2), 4, 0).mean(axis=(0, 2))
    assert density[24:28].mean() > 3 * density[:4].mean() > 0


@given(shape=shapes, c=st.integers(1, 4))
def test_coil_maps_are_normalised_and_distinct(shape, c):
    maps = datasets.simulate_coil_maps(c, shape)
    assert_allclose(np.linalg.norm(maps, axis=0), 1, atol=1e-6)
    assert np.linalg.matrix_rank(maps.reshape(c, -1)) == c


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: datasets.golden_angle_mask(2, (4, 4, 4), 2), "2 entries"),
        (lambda: datasets.golden_angle_mask(2, (4, 4), 0), "n_lines"),
        (lambda: datasets.variable_density_mask(2, (4, 4), 0.25), "acceleration"),
        (lambda: datasets.simulate_coil_maps(0, (4, 4)), "n_coils"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
