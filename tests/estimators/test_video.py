import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from lrsccs import AltGDminVideo, RecoveryWarning, Sketcher, load_model
from lrsccs.io import read_video
from lrsccs.operators import FourierOperator

# A camera that pans over a texture: nothing here is low rank or sparse.
SCENE = 1 + 3 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 70)), 2)
PAN = np.float32([SCENE[:, k : k + 36] for k in range(30)])


def error(found, truth):
    return np.linalg.norm(found.ravel() - truth.ravel()) / np.linalg.norm(truth)


def sketch(frames, ratio=0.15, density="variable"):
    sketcher = Sketcher(ratio, operator="fourier", density=density, random_state=0)
    return sketcher.fit_transform(frames)


def test_a_pan_is_recovered_and_agrees_with_its_samples(tmp_path):
    data = sketch(PAN)
    found = (model := AltGDminVideo().fit(data)).reconstruct()
    assert found.dtype == np.float32
    assert error(found, PAN) < 0.2 * error(data.operators.adjoint(data.Y), PAN)
    assert error(data.operators.forward(found), data.Y) < 1e-3
    model.save(tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    assert type(loaded) is AltGDminVideo
    assert_array_equal(loaded.reconstruct(), found)


def test_frames_whose_brightness_is_never_measured_warn():
    mask = sketch(PAN[:8], 0.5).operators.mask.copy()
    mask[:, 16, 18] = False
    operators = FourierOperator(mask, real=True)
    with pytest.warns(RecoveryWarning, match="mean brightness"):
        AltGDminVideo().fit(operators.forward(PAN[:8]), operators)


def test_variable_density_has_its_law():
    mask = sketch(np.zeros((4000, 16, 16)), 1 / 256).operators.mask
    radii = np.hypot(*(np.indices((16, 16)) - 8)) / 8
    weights = (radii + 0.02) ** -1.5
    assert_array_equal(mask.sum(axis=(1, 2)), 1)
    assert_allclose(mask.mean(axis=0), weights / weights.sum(), atol=0.015)


@pytest.mark.parametrize("params", [{"density": "dense"}, {"density": "variable"}])
def test_a_density_that_cannot_be_had_is_refused(params):
    with pytest.raises(ValueError, match="density"):
        Sketcher(0.2, operator="gaussian", **params).fit(PAN)


def test_heavy_traffic(real_data):
    pytest.importorskip("av")
    frames = np.float32(read_video(real_data("highway.avi"), 900)[800:, ::2, ::2])
    assert error(AltGDminVideo().fit_predict(sketch(frames, 0.2, "uniform")), frames) < 0.055
