from pathlib import Path

import numpy as np
import pytest

from lrsccs.io import load_measurements, write_video


@pytest.mark.parametrize("factor", [np.float32(1), np.float64(1), np.complex64(1 + 2j)])
def test_samples_are_those_of_the_centred_dft(lrsccs, phantom, factor):
    frames = phantom * factor
    np.save("é b.npy", frames)
    lrsccs(["sketch", "é b.npy", "--ratio", "0.25", "--frames", "55", "-o", "m.npz"])
    data = load_measurements("m.npz")
    assert data.shape == (55, 320)
    assert data.Y.dtype == np.result_type(frames, np.complex64)
    assert data.operators.real == np.isrealobj(frames)
    assert len(np.unique(data.operators.mask, axis=0)) == 55
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(frames, (1, 2)), norm="ortho"), (1, 2))
    np.testing.assert_allclose(data.Y.ravel(), spectra[:55][data.operators.mask], atol=1e-4)


def test_a_video_is_measured_in_grey_levels(lrsccs, phantom):
    pytest.importorskip("av")
    frames = np.uint8(255 * phantom)
    write_video("a.mkv", frames, fps=12)
    assert "only 60 frames" in lrsccs("sketch a.mkv --ratio 1 --frames 99 -o m.npz").err
    data = load_measurements("m.npz")
    assert data.Y.dtype == np.complex64
    np.testing.assert_allclose(data.operators.adjoint(data.Y).ravel(), frames.ravel(), atol=1e-3)
    with np.load("m.npz") as file:
        assert set(file) == {"format_version", "frame_shape", "real", "fps", "white", "mask", "Y"}
        assert (file["fps"], file["white"]) == (12, 255)


def test_the_seed_decides_and_force_replaces(lrsccs, phantom):
    line = "sketch truth.npy --ratio 0.1 -o m.npz"
    lrsccs(line)
    first = Path("m.npz").read_bytes()
    assert "--force" in lrsccs(f"{line} --seed 1", 1).err
    assert Path("m.npz").read_bytes() == first
    lrsccs(f"{line} --seed 1 --force")
    assert Path("m.npz").read_bytes() != first
    lrsccs(f"{line} --force")
    assert Path("m.npz").read_bytes() == first


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nan.npy -o m.npz", "first in frame 57"),
        ("absent.avi -o m.npz", "absent.avi"),
        ("truth.npy -o m.npy", ".npz file"),
        ("truth.npy -o absent/m.npz", "does not exist"),
    ],
)
def test_refusals(lrsccs, phantom, arguments, message):
    phantom[57, 3, 4] = np.nan
    np.save("nan.npy", phantom)
    assert message in lrsccs(f"sketch --ratio 0.2 {arguments}", 1).err
    assert not Path("m.npz").exists()
