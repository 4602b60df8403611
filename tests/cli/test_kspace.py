import numpy as np
import pytest

from lrsccs.datasets import simulate_coil_maps, variable_density_mask
from lrsccs.io import read_frames, write_frames


def centred_fft(images):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, axes), norm="ortho"), axes)


@pytest.fixture
def mask(phantom):
    return variable_density_mask(len(phantom), phantom.shape[1:], 2, random_state=0)


def test_coils_with_given_maps(lrsccs, phantom, mask):
    maps = simulate_coil_maps(3, phantom.shape[1:])
    np.save("maps.npy", maps)
    np.save("k.npy", centred_fft(phantom[:, None] * maps) * mask[:, None])
    done = lrsccs("reconstruct k.npy --coil-maps maps.npy --truth truth.npy -o out.cfl")
    assert "60 frames, 3 coils, matrix 32×40" in done.rows["input"]
    error = np.linalg.norm(abs(read_frames("out.cfl")) - phantom) / np.linalg.norm(phantom)
    assert error < 0.1
    assert float(done.rows["error"]) == pytest.approx(error, rel=0.01)


def test_slices_are_done_one_by_one(lrsccs, phantom, mask):
    truth = np.stack([phantom, 3 * phantom[:, ::-1]])
    np.save("k.npy", centred_fft(truth) * mask)
    np.save("slices.npy", np.moveaxis(truth, 0, -1))
    done = lrsccs(
        "reconstruct k.npy --axes stxy --rank 4 --smoothing 0.5 --truth slices.npy -o out.npy"
    )
    assert done.rows["slice 1"].startswith("rank 4")
    assert np.linalg.norm(np.load("out.npy") - truth) < 0.2 * np.linalg.norm(truth)
    assert float(done.rows["error"]) < 0.2


def test_refusals(lrsccs, phantom):
    write_frames("k.cfl", centred_fft(phantom))
    assert "also an input" in lrsccs("reconstruct k -o k.cfl --force", 1).err
    for option in ("--stream", "--sparsity 0"):
        assert "does not go with k-space" in lrsccs(f"reconstruct k {option} -o a.npy", 1).err
