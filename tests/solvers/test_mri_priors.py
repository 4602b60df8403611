import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from lrsccs.solvers.pictures.priors import Grid

cases = given(
    seed=st.integers(0, 999),
    shape=st.lists(st.integers(2, 40), min_size=1, max_size=2).map(tuple) | st.just((4, 5, 6)),
)


def differences(images):
    axes = range(1, images.ndim)
    return np.stack([np.diff(images, axis=a, append=images.take([-1], a)) for a in axes])


def differences_adjoint(steps):
    return sum(-np.diff(step, axis=a + 1, prepend=0) for a, step in enumerate(steps))


@cases
def test_basis_filter_against_numpy(seed, shape):
    rng, grid = np.random.default_rng(seed), Grid(shape)
    U, tiles = rng.normal(size=(3, *shape, 2)) @ [1, 1j], grid.tiles(rng)
    assert_array_equal(np.sort(tiles[tiles >= 0]), np.arange(U[0].size))
    for edges, variance, fields in [(True, 0.5, differences(U)), (False, 0.1, U[None])]:
        flat = fields.reshape(len(fields), 3, -1).swapaxes(0, 1).copy()
        for tile in tiles:
            z, ridge = flat[..., tile[tile >= 0]].reshape(3, -1), variance * len(tile) * len(fields)
            z = ridge * np.linalg.solve(z @ z.conj().T + ridge * np.eye(3), z)
            flat[..., tile[tile >= 0]] = z.reshape(3, len(fields), -1)
        noise = flat.swapaxes(0, 1).reshape(fields.shape)
        expected = differences_adjoint(noise) / (3 * len(shape)) if edges else noise
        found = grid.basis_noise(U.reshape(3, -1), tiles, 0.5, edges)
        assert_allclose(found, expected.reshape(3, -1), atol=1e-3)


@cases
def test_remainder_filter_against_numpy(seed, shape):
    S = np.random.default_rng(seed).normal(size=(2, *shape, 2)) @ [1, 1j]
    steps = differences(S)
    smooth = S - differences_adjoint(steps * 2 / (2 + (abs(steps) ** 2).mean(axis=0))) / 4 / len(
        shape
    )
    energy = ndimage.uniform_filter(abs(smooth) ** 2, (1, *[3] * len(shape)), mode="constant")
    Grid(shape).shrink_remainder(S.reshape(2, -1), 2.0)
    assert_allclose(S, smooth * energy / (energy + 0.6), atol=1e-6)
