"""A body that is wider than the field of view."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from lrsccs.io import read_array, read_kspace


def scan_of(folder, body, n, **options):
    """The middle `n` columns, onto which the others fold, and the ideal image of two sets."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=body.image.shape), 1)
    coils = body.maps * body.image * (1 + 2 * texture)
    folded = np.zeros((*coils.shape[:2], n), complex)
    for y in range(coils.shape[2]):
        folded[..., (y - (coils.shape[2] - n) // 2) % n] += coils[..., y]
    y = np.arange(n)
    kspace = body.dft(coils.shape[1]) @ folded @ body.dft(n) * (y % 2 | (abs(y - n // 2) <= 12))
    np.save(folder / "k.npy", kspace)
    return read_kspace(folder / "k.npy", axes="cxy", **options), np.linalg.norm(folded, axis=0)


@pytest.mark.parametrize("n", [63, 64, 65])
def test_a_fold_is_found_and_leaves_no_ghost(tmp_path, make_body, least_squares, error, n):
    body = make_body((32, 96), coils=6, radii=(0.75, 0.9))
    scan, truth = scan_of(tmp_path, body, n)
    one, two = (
        error(least_squares(each)[0], truth)
        for each in (scan_of(tmp_path, body, n, map_sets=1)[0], scan)
    )
    assert two < 0.02 and one > 3 * two


def test_a_body_that_fits_gets_one_set(tmp_path, make_body, least_squares):
    body = make_body((32, 64), coils=6)
    scan, _ = scan_of(tmp_path, body, 64)
    assert scan.measurements().operators.frame_shape == (32, 64)
    forced = scan_of(tmp_path, body, 64, map_sets=2)[0]
    assert_allclose(least_squares(forced), least_squares(scan), atol=0.02)


def test_two_sets_cannot_be_given(tmp_path, make_body):
    body = make_body((8, 32))
    with pytest.raises(ValueError, match="Leave out --map-sets"):
        scan_of(tmp_path, body, 32, map_sets=2, coil_maps=body.maps)


def test_a_real_fold_looks_as_in_bart(tmp_path, real_data, bart, least_squares, error):
    path = real_data("scanner/smallfov.cfl")
    stem = path.with_suffix("")
    bart(f"ecalib -m2 {stem} maps", f"pics -S -r0.001 {stem} maps both", "rss 16 both image")
    theirs = np.squeeze(read_array(tmp_path / "image.cfl"))
    middle = np.s_[40:-40, 64:104]  # where the ghost would be
    one, two = (least_squares(read_kspace(path, map_sets=n))[0][middle] for n in (1, None))
    assert error(two, theirs[middle]) < 0.05 < 0.15 < error(one, theirs[middle])
