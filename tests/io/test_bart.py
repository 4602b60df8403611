"""Files that BART wrote, and ours as BART reads them."""

import numpy as np
import pytest

from lrsccs import AltGDminMRI
from lrsccs.cli import main
from lrsccs.io import read_frames, read_kspace, write_frames

# A phantom that turns, cropped so that rows and columns cannot be mistaken for each other.
PHANTOM = "phantom -x 32 -T --rotation-steps 4 --rotation-angle 10"
MAPS = ("phantom -x 32 -S 4 raw", "normalize 8 raw square_maps")


def test_cartesian_kspace(tmp_path, bart, misfit):
    bart(f"{PHANTOM} square", *MAPS, "resize -c 1 27 square truth")
    bart("resize -c 1 27 square_maps maps", "fmac truth maps coils", "fft -u 3 coils k")
    scan = read_kspace(tmp_path / "k", coil_maps=tmp_path / "maps")
    assert scan.describe().startswith("4 frames, 4 coils, matrix 32×27")
    data = scan.measurements()
    assert misfit(data, read_frames(tmp_path / "truth")) < 1e-5
    write_frames(tmp_path / "ours.cfl", data.operators.adjoint(data.Y).reshape(4, 32, 27))
    assert float(bart("nrmse truth ours")) < 1e-5


def test_analytic_kspace_with_estimated_maps(tmp_path, bart):
    bart("phantom -x 48 -k -s 8 k", "fft -i -u 3 k coils", "rss 8 coils truth")
    data = read_kspace(tmp_path / "k.hdr").measurements()
    write_frames(tmp_path / "ours.cfl", abs(data.operators.adjoint(data.Y)).reshape(1, 48, 48))
    assert float(bart("nrmse truth ours")) < 0.1
    bart("flip 1 truth flipped")
    assert float(bart("nrmse flipped ours")) > 0.3


def test_a_plane_on_the_second_and_third_axes(tmp_path, bart):
    bart("phantom -x 32 square", "resize -c 1 27 square plane", "reshape 7 1 32 27 plane truth")
    bart("fft -u 6 truth k")
    assert main(["reconstruct", str(tmp_path / "k"), "-o", str(tmp_path / "ours.cfl")]) == 0
    assert float(bart("nrmse truth ours")) < 0.01


def test_slices(tmp_path, bart, misfit):
    bart(f"{PHANTOM} one", "flip 1 one two", "join 13 one two truth", "fft -u 3 truth k")
    scan = read_kspace(tmp_path / "k.cfl")
    slices = [scan.measurements(i) for i in range(scan.n_slices)]
    found = [data.operators.adjoint(data.Y).reshape(4, 32, 32) for data in slices]
    write_frames(tmp_path / "ours.cfl", found, slices=True)
    assert float(bart("nrmse truth ours")) < 1e-5
    assert misfit(slices[1], read_frames(tmp_path / "two")) < 1e-5


def test_radial_kspace(tmp_path, bart, misfit):
    pytest.importorskip("finufft")
    bart(f"{PHANTOM} truth", *MAPS, "fmac truth square_maps coils")
    bart("traj -r -G -x 32 -y 21 -t 4 t", "nufft t coils k")
    truth, options = read_frames(tmp_path / "truth"), {"trajectory": tmp_path / "t"}
    data = read_kspace(tmp_path / "k", coil_maps=tmp_path / "square_maps", **options).measurements()
    assert misfit(data, truth) < 0.01  # the accuracy of BART's own NUFFT
    assert misfit(data, truth.transpose(0, 2, 1)) > 0.05

    write_frames(tmp_path / "ours.cfl", AltGDminMRI().fit(data).reconstruct().reshape(truth.shape))
    bart("flip 1 truth flipped")
    assert float(bart("nrmse truth ours")) < 0.25 < 0.4 < float(bart("nrmse flipped ours"))

    scan = read_kspace(tmp_path / "k", **options)
    assert scan.frame_shape == (32, 32)
    true_maps, inside = data.operators.coil_maps, abs(truth[0]) > 0
    overlap = abs((scan.measurements().operators.coil_maps * true_maps.conj()).sum(axis=0))
    assert np.median(overlap[inside]) > 0.98
    with pytest.raises(ValueError, match="--trajectory"):
        read_kspace(tmp_path / "k")
