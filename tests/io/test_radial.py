"""Radial and spiral scans: their frames, their grid and their gradient delays."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lrsccs import AltGDminMRI
from lrsccs.cli import main
from lrsccs.io import read_array, read_kspace

pytest.importorskip("finufft")
GOLDEN = np.pi * (5**0.5 - 1) / 2


def spokes(count, length, turn=GOLDEN):
    """(count, length, 2) in cycles."""
    angles = turn * np.arange(count)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return (np.arange(length) / length - 0.5)[:, None] * directions[:, None]


def spirals(count, length):
    radii = np.linspace(0, 0.5, length)
    arms = radii * np.exp(1j * (20 * radii + 2 * GOLDEN * np.arange(count)[:, None]))
    return np.stack([arms.real, arms.imag], axis=2)


def save_bart(folder, save_cfl, samples, points, n):
    """`samples` (coils, spokes · length) and `points` from `spokes`, on BART's axes."""
    pixels = np.pad(n * points, [(0, 0), (0, 0), (0, 1)]).T
    kspace = samples.reshape(-1, *points.shape[:2]).T[None]
    return save_cfl(folder / "k", kspace), save_cfl(folder / "t", pixels)


def points_of(scan, length=48):
    """Those of a BART file, like `spokes`."""
    points = scan.measurements().operators.trajectory / (2 * np.pi)
    return points.reshape(length, -1, 2).swapaxes(0, 1)


@pytest.mark.parametrize("scale", [1, 64])
def test_a_body_wider_than_the_recon_space(tmp_path, save_ismrmrd, make_body, misfit, scale):
    body = make_body((64, 64), coils=2, radii=(44 / 64, 44 / 64))
    readouts = [
        {"data": body.at(one), "traj": (scale * one).astype("f4"), "line": y}
        for y, one in enumerate(spokes(24, 64))
    ]
    views = (600, 600, 8), (300, 300, 8)
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (64, 64), (32, 32), kind="radial", views=views)
    scan = read_kspace(path, coil_maps=body.maps)
    assert misfit(scan.measurements(), body.image[None]) < 1e-3
    assert_allclose(scan.to_images(body.image.reshape(1, -1))[0], body.image[16:48, 16:48])


@pytest.mark.filterwarnings("ignore:All 101 spokes")
def test_the_image_of_a_body_wider_than_the_recon_space(tmp_path, save_ismrmrd, make_body, error):
    body = make_body((64, 64), radii=(44 / 64, 44 / 64))
    readouts = [
        {"data": body.at(one), "traj": one.astype("f4"), "line": y}
        for y, one in enumerate(spokes(101, 128))
    ]
    views = (600, 600, 8), (300, 300, 8)
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (64, 64), (32, 32), kind="radial", views=views)
    scan = read_kspace(path)
    frames = AltGDminMRI(random_state=0).fit(scan.measurements()).reconstruct()
    assert error(scan.to_images(frames)[0], body.image[16:48, 16:48]) < 0.004


@pytest.mark.parametrize("weights", [0, 1])
def test_a_stack_of_stars(tmp_path, save_ismrmrd, make_body, misfit, weights):
    body, profile = make_body((12, 12), coils=1), np.array([0.2, 1, 2j, 0.5])
    readouts = [
        {
            "data": body.at(one) * (body.dft(4) @ profile)[z],
            "traj": np.column_stack([one, np.hypot(*one.T)])[:, : 2 + weights].astype("f4"),
            "line": y,
            "kspace_encode_step_2": z,
        }
        for y, one in enumerate(spokes(6, 24))
        for z in range(4)
    ]
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (12, 12, 4), kind="radial")
    volume = (body.image * body.maps)[..., None] * profile
    assert misfit(read_kspace(path).measurements(), volume) < 1e-3
    data = read_kspace(path, spokes_per_frame=3).measurements()
    assert misfit(data, np.concatenate([volume, volume])) < 1e-3


@pytest.mark.parametrize("kind", ["siemens", "numpy"])
@pytest.mark.parametrize("planes_first", [False, True])
def test_a_stack_with_a_given_trajectory_has_every_partition_in_every_frame(
    tmp_path, save_twix, make_body, misfit, kind, planes_first
):
    body, profile = make_body((12, 12), coils=1), np.array([0.2, 1, 2j, 0.5])
    y, z = (one.ravel("C" if planes_first else "F") for one in np.indices((7, 4)))
    points, gains = spokes(7, 24)[y], (1 + y // 3) * (body.dft(4) @ profile)[z]
    samples = gains[:, None] * body.at(points.reshape(-1, 2)).reshape(28, 24)
    if kind == "siemens":
        readouts = [{"data": samples[k], "Lin": y[k], "Par": z[k]} for k in range(28)]
        settings = {"ucTrajectory": 2, "ucDimension": 4, "lPartitions": 4, "lImagesPerSlab": 4}
        settings = {f"sKSpace.{name}": value for name, value in settings.items()}
        path, options = save_twix(tmp_path / "a.dat", [readouts], (12, 12), settings), {}
    else:
        np.save(path := tmp_path / "a.npy", samples)
        points = np.dstack([points, np.outer(z / 4 - 0.5, np.ones(24))])
        options = {"axes": "xy"}
    scan = read_kspace(
        path, trajectory=points, frame_shape=(12, 12, 4), spokes_per_frame=3, **options
    )
    assert "the last 4 spokes" in scan.describe()
    volume = (body.image * body.maps)[..., None] * profile
    assert misfit(scan.measurements(), np.concatenate([volume, 2 * volume])) < 1e-3


def test_a_stack_that_turns_once_on_each_plane_is_not_called_a_series(tmp_path, save_ismrmrd):
    readouts = [
        {"data": np.ones((1, 8)), "traj": one.astype("f4"), "line": y, "kspace_encode_step_2": z}
        for z in range(4)
        for y, one in enumerate(spokes(32, 8, np.pi / 32))
    ]
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (8, 8, 4), kind="radial")
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert read_kspace(path).n_frames == 1


@pytest.mark.parametrize("kind", ["ismrmrd", "bart", "flat"])
@pytest.mark.parametrize("course", [spokes, spirals])
def test_a_continuous_scan(tmp_path, save_ismrmrd, save_cfl, make_body, misfit, kind, course):
    body, count = make_body((12, 12), coils=2), 156 + 5 if kind == "bart" else 39 + 5
    points, gains = course(count, 24), 1 + 0.1 * (np.arange(count) // 13)
    samples = np.stack([gain * body.at(one) for gain, one in zip(gains, points, strict=True)], 1)
    options = {"coil_maps": body.maps}
    if kind == "ismrmrd":
        readouts = [
            {"data": samples[:, y], "traj": one.astype("f4"), "line": y}
            for y, one in enumerate(points)
        ]
        path = save_ismrmrd(tmp_path / "a.h5", readouts, (12, 12), kind="other")
    elif kind == "bart":
        path, options["trajectory"] = save_bart(tmp_path, save_cfl, samples, points, 12)
    else:
        np.savez(path := tmp_path / "a.npz", ksp=samples.reshape(2, -1), traj=points.reshape(-1, 2))
        options["axes"] = "cx"
    with pytest.warns(UserWarning, match=f"All {count} spokes.*--spokes-per-frame"):
        assert read_kspace(path, **options).n_frames == 1
    scan = read_kspace(path, spokes_per_frame=13, **options)
    assert "the last 5 spokes" in scan.describe()
    assert misfit(scan.measurements(), gains[:-5:13, None, None] * body.image) < 1e-3
    with pytest.raises(ValueError, match=f"has {count} spokes, too few"):
        read_kspace(path, spokes_per_frame=200, **options)


def delayed(folder, save_cfl, body, delays, turn=GOLDEN, count=25, drift=0.0):
    """Files of noisy samples with their planned trajectory, and the true points."""
    planned, rng = spokes(count, 48, turn), np.random.default_rng(0)
    true = planned + ((planned[:, 1] - planned[:, 0]) @ delays)[:, None]
    samples = body.at(true.reshape(-1, 2)) * np.repeat(1 + drift * np.linspace(1, 0, count), 48)
    samples += 0.01 * rng.standard_normal((*samples.shape, 2)) @ [1, 1j]
    return *save_bart(folder, save_cfl, samples, planned, 24), planned, true


@settings(max_examples=6)
@given(
    x=st.floats(0.3, 1.8),
    y=st.floats(-1.5, 1.5),
    xy=st.floats(-0.3, 0.3),
    turn=st.sampled_from([GOLDEN, np.pi / 25, 2 * np.pi / 25]),
)
def test_planted_delays_are_found(tmp_path_factory, save_cfl, make_body, x, y, xy, turn):
    folder, delays = tmp_path_factory.mktemp("delays"), np.array([[x, xy], [xy, y]])
    path, trajectory, _, true = delayed(folder, save_cfl, make_body((24, 24)), delays, turn)
    found = points_of(read_kspace(path, trajectory=trajectory))
    assert abs(found - true)[:, 4:-4].max() < 0.05 / 48


@pytest.mark.parametrize("drift", [0, 1])
@pytest.mark.parametrize("turn", [GOLDEN, np.pi / 25])
def test_a_correct_trajectory_is_left_alone(tmp_path, save_cfl, make_body, turn, drift):
    path, trajectory, planned, _ = delayed(
        tmp_path, save_cfl, make_body((24, 24)), np.zeros((2, 2)), turn, drift=drift
    )
    scan = read_kspace(path, trajectory=trajectory)
    assert "gradient delays: none found" in scan.describe()
    assert_allclose(points_of(scan), planned, atol=1e-6)


def test_the_commands_options(tmp_path, save_cfl, make_body, capsys):
    path, trajectory, *_ = delayed(tmp_path, save_cfl, make_body((24, 24)), np.diag([1, -0.5]))
    command = f"reconstruct {path} --trajectory {trajectory} --max-iter 2 --spokes-per-frame 12 -o"
    assert main([*command.split(), str(tmp_path / "a.npy")]) == 0
    assert "x 1.00, y -0.50" in "".join(capsys.readouterr())
    assert np.load(tmp_path / "a.npy").shape == (2, 24, 24)
    assert main([*command.split(), str(tmp_path / "b.npy"), "--no-delay-correction"]) == 0
    assert "gradient delays" not in "".join(capsys.readouterr())


def test_the_delays_of_a_real_scan_are_its_authors(real_data):
    path, nominal, corrected = (
        real_data(f"scanner/radial{name}.cfl") for name in ("", "-nominal", "-corrected")
    )
    before, theirs = (
        read_array(one).real.reshape(3, 384, 69)[:2].T for one in (nominal, corrected)
    )
    maps = np.ones((16, 194, 194), "c8")
    ours = 194 * points_of(read_kspace(path, trajectory=nominal, coil_maps=maps), 384)
    assert np.linalg.norm(ours - theirs) < 0.2 * np.linalg.norm(before - theirs)
    assert "none found" in read_kspace(path, trajectory=corrected).describe()
