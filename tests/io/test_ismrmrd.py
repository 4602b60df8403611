"""Files that ismrmrd-tools and the ismrmrd package wrote."""

import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs.io import read_kspace

h5py = pytest.importorskip("h5py")
GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


def lines(kspace, mask, counter="phase", **fields):
    sampled = zip(*np.nonzero(mask[:, 0]), strict=True)
    return [{"data": kspace[k, :, :, y], "line": y, counter: k, **fields} for k, y in sampled]


def oversampled(truth):
    """k-space with twice the field of view along the readout, and something to crop there."""
    nx, ny = truth.frames.shape[1:]
    wide = np.full((*truth.full.shape[:2], 2 * nx, ny), 0.1 + 0j)
    wide[:, :, nx - nx // 2 :][:, :, :nx] = truth.frames[:, None] * truth.maps
    return truth.dft(2 * nx) @ wide @ truth.dft(ny)


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="ismrmrd-tools is not installed")
@pytest.mark.parametrize("options", ["-n 0", "-n 0 -a 2 -w 8 -k -C", "-n 0.001 -C"])
def test_the_reference_generator(tmp_path, misfit, options):
    command = [GENERATOR, *f"-m 32 -c 4 -r 2 -o s.h5 {options}".split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with h5py.File(tmp_path / "s.h5") as file:
        phantom, maps = (
            file[f"dataset/{n}"][0].view("c8").swapaxes(-1, -2) for n in ("phantom", "csm")
        )
    scan = read_kspace(tmp_path / "s.h5", coil_maps=maps)
    assert scan.n_frames == (4 if "-a 2" in options else 2)
    assert misfit(scan.measurements(), np.stack([phantom] * scan.n_frames)) < 0.01
    if "-a 2" not in options:
        data, rss = (
            read_kspace(tmp_path / "s.h5").measurements(),
            np.linalg.norm(phantom * maps, axis=0),
        )
        found = abs(data.operators.adjoint(data.Y)[0]).reshape(32, 32)
        assert np.linalg.norm(found - rss) < 0.1 * np.linalg.norm(rss)


@settings(max_examples=12)
@given(
    shape=st.sampled_from([(7, 9), (6, 10), (4, 3)]),
    q=st.integers(1, 3),
    coils=st.integers(1, 3),
    counter=st.sampled_from(["phase", "repetition"]),
    is_wide=st.booleans(),
    shuffle=st.randoms(),
)
def test_readouts_in_any_order(
    tmp_path_factory, save_ismrmrd, make_scan, misfit, shape, q, coils, counter, is_wide, shuffle
):
    truth = make_scan(shape, q, coils)
    kspace = oversampled(truth) if is_wide else truth.full
    readouts = lines(kspace, truth.mask, counter)
    shuffle.shuffle(readouts)
    path = save_ismrmrd(tmp_path_factory.mktemp("h5") / "a.MRD", readouts, kspace.shape[2:], shape)
    data = read_kspace(path, coil_maps=truth.maps).measurements()
    assert_array_equal(data.operators.mask, truth.mask)
    assert misfit(data, truth.frames) < 1e-6


def test_flags_averages_and_discarded_samples(tmp_path, save_ismrmrd, make_scan, misfit):
    truth = make_scan(q=2)
    readouts = lines(truth.full, truth.mask)
    readouts[0] |= {"flags": [21]}
    readouts[1] |= {"flags": [20, 21, 25]}
    readouts[2] |= {"flags": [22], "data": readouts[2]["data"][:, ::-1]}
    padded = np.pad(readouts[3]["data"], [(0, 0), (3, 1)], constant_values=9)
    readouts[3] |= {"data": padded, "discard_pre": 3, "discard_post": 1, "center_sample": 9}
    readouts.append(readouts[4] | {"data": readouts[4]["data"] + 1, "average": 1})
    readouts[4] |= {"data": readouts[4]["data"] - 1}
    junk = [{"data": np.ones((3, 12)), "flags": [f]} for f in (20, 23, 24, *range(26, 32))]
    junk.append({"data": np.ones((3, 12)), "encoding_space_ref": 1})
    path = save_ismrmrd(tmp_path / "a.h5", junk + readouts, (12, 10))
    data = read_kspace(path, coil_maps=truth.maps).measurements()
    assert_array_equal(data.operators.mask, truth.mask)
    assert misfit(data, truth.frames) < 1e-6


def test_noise_of_another_length_whitens(tmp_path, save_ismrmrd, make_scan, misfit):
    truth, rng = make_scan(q=2), np.random.default_rng(0)
    colour = np.array([[1, 0, 0], [2j, 1, 0], [1, -1, 0.3]])
    noise = colour @ (rng.standard_normal((3, 4000, 2)) @ [1, 1j])
    first = [{"data": part, "flags": [19]} for part in (noise[:, :2500], noise[:, 2500:])]
    path = save_ismrmrd(tmp_path / "a.h5", first + lines(truth.full, truth.mask), (12, 10))
    scan = read_kspace(path, coil_maps=truth.maps)
    assert "whitened from 4000 samples" in scan.describe()
    data = scan.measurements()
    assert misfit(data, truth.frames) < 1e-5
    applied = data.operators.coil_maps.reshape(3, -1) @ np.linalg.pinv(truth.maps.reshape(3, -1))
    covariance = np.cov(applied @ noise)
    assert_allclose(covariance / covariance[0, 0], np.eye(3), atol=0.01)


def test_a_header_that_says_64_samples_over_readouts_of_128(
    tmp_path, save_ismrmrd, make_scan, misfit
):
    truth = make_scan((64, 6), q=2)
    readouts = lines(oversampled(truth), truth.mask, center_sample=64)
    scan = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (64, 6)), coil_maps=truth.maps)
    assert "says 64 samples but readouts have 128" in scan.describe()
    assert misfit(scan.measurements(), truth.frames) < 1e-6
    with pytest.raises(ValueError, match="gives 32 samples to a readout, but they have 128"):
        read_kspace(save_ismrmrd(tmp_path / "b.h5", readouts, (32, 6)))
    # A longer readout that is not a doubled one may as well be a finer resolution.
    with pytest.raises(ValueError, match="gives 96 samples"):
        read_kspace(save_ismrmrd(tmp_path / "c.h5", readouts, (96, 6)))


@pytest.mark.parametrize("centre", [0, 10])
@pytest.mark.parametrize("factor", [1, 2])
def test_an_asymmetric_echo(tmp_path, save_ismrmrd, make_scan, misfit, centre, factor):
    truth = make_scan((32, 6), q=2)
    kspace = (oversampled(truth) if factor == 2 else truth.full)[:, :, 6 * factor :]
    readouts = lines(kspace, truth.mask, center_sample=centre * factor)
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (32 * factor, 6), (32, 6))
    data = read_kspace(path, coil_maps=truth.maps).measurements()
    assert_array_equal(data.operators.mask, truth.mask & (np.arange(32) >= 6)[:, None])
    # Cropping what has been cut off rings a little.
    assert misfit(data, truth.frames) < (0.03 if factor == 2 else 1e-6)


@pytest.mark.parametrize(
    ("first", "last", "fields"),
    [
        (3, 15, {"center_sample": 3}),  # as long as the header says, and past the grid's edge
        (3, 12, {"center_sample": 5, "flags": [22]}),
        (0, 9, {"center_sample": 2, "flags": [22]}),
        (0, 9, {"center_sample": 1, "flags": [22]}),  # one sample off
        (0, 12, {"center_sample": 6, "flags": [22]}),  # the same
    ],
)
def test_the_centre_sample(tmp_path, save_ismrmrd, make_scan, misfit, first, last, fields):
    truth = make_scan(q=2)
    kspace = np.pad(truth.full, [(0, 0), (0, 0), (0, 3), (0, 0)], constant_values=9)
    kspace = kspace[:, :, first:last][:, :, :: -1 if "flags" in fields else 1]
    path = save_ismrmrd(tmp_path / "a.h5", lines(kspace, truth.mask, **fields), (12, 10))
    data = read_kspace(path, coil_maps=truth.maps).measurements()
    reached = np.isin(np.arange(12), range(first, last))[:, None]
    assert_array_equal(data.operators.mask, truth.mask & reached)
    assert misfit(data, truth.frames) < 1e-6


@pytest.mark.parametrize(("declared", "code"), [("", "latin-1"), ("GBK", "gbk"), ("", "utf-8-sig")])
def test_unfilled_limits_and_names_in_any_code_page(
    tmp_path, save_ismrmrd, make_scan, misfit, declared, code
):
    truth = make_scan(q=2)
    path = save_ismrmrd(tmp_path / "a.h5", lines(truth.full, truth.mask), (12, 10), centre=0)
    with h5py.File(path, "r+") as file:
        xml = file["dataset/xml"][0].decode().replace("<newer>1", "<newer>Müller")
        prolog = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
        file["dataset/xml"][0] = (prolog + xml).encode(code)
    assert misfit(read_kspace(path, coil_maps=truth.maps).measurements(), truth.frames) < 1e-6


def test_a_third_coordinate_is_not_taken_for_a_weight(tmp_path, save_ismrmrd):
    spoke = {"data": np.ones((1, 8)), "traj": np.linspace([-0.5] * 3, [0.5] * 3, 8, dtype="f4")}
    with pytest.raises(ValueError, match="third coordinate"):
        read_kspace(save_ismrmrd(tmp_path / "a.h5", [spoke], (8, 8), kind="radial"))


def test_partial_fourier_an_empty_frame_and_slices(tmp_path, save_ismrmrd, make_scan, misfit):
    truth = make_scan(q=3)
    mask = truth.mask & (np.arange(10) >= 2) & (np.arange(3) != 1)[:, None, None]
    readouts = lines(truth.full, mask, slice=3) + lines(2 * truth.full, mask, slice=7)
    readouts = [one | {"line": one["line"] - 2} for one in readouts]
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (12, 10), centre=3)
    scan = read_kspace(path, coil_maps=np.stack([truth.maps, truth.maps / 2]))
    assert scan.n_slices == 2
    assert_array_equal(scan.measurements(1).operators.mask, mask)
    assert misfit(scan.measurements(0), truth.frames) < 1e-6
    assert misfit(scan.measurements(1), 4 * truth.frames) < 1e-6


def test_three_dimensions(tmp_path, save_ismrmrd, make_scan, misfit):
    frames, dft = np.random.default_rng(0).standard_normal((2, 6, 3, 4)), make_scan().dft
    kspace = np.einsum("txyz,ax,by,cz->tabc", frames, dft(6), dft(3), dft(4))
    readouts = [
        {"data": kspace[None, k, :, y, z], "phase": k, "line": y, "kspace_encode_step_2": z}
        for k, y, z in np.ndindex(2, 3, 4)
    ]
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (6, 3, 4))
    assert misfit(read_kspace(path).measurements(), frames) < 1e-6


def test_reference_lines_give_the_maps_when_frames_leave_gaps(tmp_path, save_ismrmrd, make_scan):
    truth = make_scan((24, 24), q=2, coils=4)
    even = np.broadcast_to(np.arange(24) % 2 == 0, truth.mask.shape)
    centre = (abs(np.arange(24) - 11.5) < 8).reshape(1, 1, 24)
    readouts = lines(truth.full, centre, flags=[20]) + lines(truth.full, even)
    data = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (24, 24))).measurements()
    assert_array_equal(data.operators.mask, even)
    overlap = abs((data.operators.coil_maps * truth.maps.conj()).sum(axis=0))
    assert overlap[abs(truth.frames[0]) > 0.2].min() > 0.98


def test_two_counters_and_two_scans_need_a_choice(tmp_path, save_ismrmrd, make_scan, misfit):
    truth = make_scan(q=3)
    readouts = lines(truth.full, truth.mask) + lines(2 * truth.full, truth.mask, repetition=1)
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (12, 10))
    with pytest.raises(ValueError, match=r"--axes.*phase or repetition"):
        read_kspace(path)
    save_ismrmrd(path, [{"data": np.ones((3, 8)), "flags": [19]}], (8, 1), group="noise")
    with pytest.raises(ValueError, match="--variable"):
        read_kspace(path)
    with pytest.raises(ValueError, match="no imaging readouts"):
        read_kspace(path, variable="noise")
    scan = read_kspace(path, axes="phase", variable="dataset", coil_maps=truth.maps)
    assert misfit(scan.measurements(1), 2 * truth.frames) < 1e-6


@pytest.mark.parametrize("scale", [1, 2 * np.pi, 12])
def test_spokes_with_weights_and_frames_of_two_lengths(
    tmp_path, save_ismrmrd, make_scan, misfit, scale
):
    pytest.importorskip("finufft")
    truth, grid, readouts = make_scan((12, 12), q=3), np.arange(12) - 6, []
    for spoke in range(11):
        points = np.outer(np.arange(-12, 12) / 24, [np.cos(2 * spoke), np.sin(2 * spoke)])
        x, y = np.exp(-2j * np.pi * points.T[..., None] * grid)
        data = np.einsum("cxy,rx,ry->cr", truth.frames[spoke // 4] * truth.maps, x, y) / 12
        stored = np.column_stack([points * scale, np.linspace(1, 30, 24)]).astype(np.float32)
        readouts.append({"data": data, "traj": stored, "repetition": spoke // 4})
        readouts[-1]["flags"] = [22] * (spoke % 2)  # each sample still has its own coordinates
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (24, 12), (12, 12), kind="radial")
    assert misfit(read_kspace(path, coil_maps=truth.maps).measurements(), truth.frames) < 1e-4

    bare = [one | {"traj": None} for one in readouts[:8]]
    path = save_ismrmrd(tmp_path / "b.h5", bare, (24, 12), (12, 12), kind="radial")
    with pytest.raises(ValueError, match="--trajectory"):
        read_kspace(path)
    points = np.reshape([one["traj"][:, :2] for one in readouts[:8]], (2, -1, 2))
    data = read_kspace(path, trajectory=points, coil_maps=truth.maps).measurements()
    assert misfit(data, truth.frames[:2]) < 1e-4


def test_a_file_that_is_open_elsewhere(tmp_path, save_ismrmrd):
    path = save_ismrmrd(tmp_path / "a.h5", [{"data": np.ones((1, 8))}], (8, 1))
    with h5py.File(path):
        assert read_kspace(path).frame_shape == (8,)


def test_headers_that_claim_too_much(tmp_path, save_ismrmrd):
    readouts = [{"data": np.ones((2, 8)), "line": 30000, "kspace_encode_step_2": 30000}]
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (60000, 60000, 60000))
    with pytest.raises(MemoryError, match=r"needs [\d.]+ PiB"):
        read_kspace(path)
    with h5py.File(path, "r+") as file:
        file["dataset/data"].resize(10**10, axis=0)
    with pytest.raises(ValueError, match=r"would take [\d.]+ TiB"):
        read_kspace(path)
    path = save_ismrmrd(tmp_path / "b.h5", [{"data": np.ones((2, 8))}], (8, 1))
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        records["head"]["active_channels"] = 200
        file["dataset/data"][:] = records
    with pytest.raises(ValueError, match="claims 8 samples of 200 coils"):
        read_kspace(path)
