"""Ordinary Cartesian protocols, as their converters write them."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs import AltGDminMRI
from lrsccs.io import read_kspace
from lrsccs.io._hdf5 import open_hdf5


def lines(kspace, chosen, first=0, **fields):
    return [{"data": kspace[..., y], "line": y - first, **fields} for y in chosen]


def calibration(mode):
    return f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"


@pytest.mark.parametrize("virtual", [None, 3])
@pytest.mark.parametrize(("counter", "turn"), [("set", 1), ("contrast", 0.8), ("repetition", 2)])
def test_series_of_one_slice_keep_their_phase_difference(
    tmp_path, save_ismrmrd, make_body, least_squares, counter, turn, virtual
):
    body = make_body((16, 16))
    readouts = lines(body.full, range(16))
    readouts += lines(body.full * np.exp(1j * turn), range(16), **{counter: 1})
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (16, 16))
    scan = read_kspace(path, axes="phase", virtual_coils=virtual)
    second, first = least_squares(scan, 1), least_squares(scan, 0)
    assert_allclose(np.angle(second / first)[0, body.image != 0], turn, atol=1e-3)


@pytest.mark.parametrize(("n", "count", "space"), [(64, 32, 0), (96, 24, 0), (64, 32, 1)])
def test_separate_calibration_lines_numbered_from_zero(
    tmp_path, save_ismrmrd, make_body, least_squares, error, n, count, space
):
    body, first = make_body((32, n)), (n - count) // 2
    # They come from another sequence, so they must not become samples of the image.
    reference = lines(
        0.3j * body.full, range(first, first + count), first, flags=[20], encoding_space_ref=space
    )
    second = (
        f"<encoding><encodedSpace><matrixSize><x>32</x><y>{count}</y></matrixSize>"
        "<fieldOfView_mm><x>300</x><y>300</y></fieldOfView_mm></encodedSpace></encoding>"
    )
    readouts = reference + lines(body.full, range(0, n, 2))
    path = save_ismrmrd(
        tmp_path / "a.h5", readouts, (32, n), encoding=calibration("separate"), header=second
    )
    assert error(least_squares(read_kspace(path))[0], body.image) < 0.005


@pytest.mark.parametrize("mode", ["embedded", "other"])
def test_embedded_calibration_lines_are_samples_too(tmp_path, save_ismrmrd, make_body, error, mode):
    body, y = make_body((32, 64), coils=8), np.arange(64)
    regular, centre = y % 4 == 0, abs(y - 31.5) < 12
    readouts = lines(body.full, y[regular]) + lines(body.full, y[centre & ~regular], flags=[20])
    scan = read_kspace(
        save_ismrmrd(tmp_path / "a.h5", readouts, (32, 64), encoding=calibration(mode))
    )
    assert_array_equal(scan.measurements().operators.mask[0, 0], regular | centre)
    # At this acceleration least squares is ill-conditioned, and the prior is needed.
    frames = AltGDminMRI(random_state=0).fit(scan.measurements()).reconstruct()
    assert error(scan.to_images(frames)[0], body.image) < 0.015


@pytest.mark.parametrize(
    ("xml", "navigator", "message"),
    [
        ("trajectoryDescription identifier ConventionalEPI", False, "is an EPI scan"),
        ("trajectoryDescription identifier unnamed", True, "is an EPI scan"),
        ("parallelImaging multiband multiband_factor 2", False, "2 slices at once"),
    ],
)
def test_sequences_that_need_their_own_corrections(tmp_path, save_ismrmrd, xml, navigator, message):
    *tags, text = xml.split()
    for tag in reversed(tags):
        text = f"<{tag}>{text}</{tag}>"
    kspace = np.ones((1, 8, 4))
    readouts = lines(kspace, [0, 2]) + lines(kspace, [1, 3], flags=[22])
    readouts += lines(kspace, [2], flags=[22, 24]) * navigator
    with pytest.raises(ValueError, match=message):
        read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (8, 4), encoding=text))


def test_partial_fourier_with_the_wrong_centre(tmp_path, save_ismrmrd, make_body, misfit):
    body = make_body((16, 48))
    path = save_ismrmrd(tmp_path / "a.h5", lines(body.full, range(12, 48), 12), (16, 48), centre=24)
    with pytest.warns(UserWarning, match="centre of k-space at line 24.*peak at line 12"):
        scan = read_kspace(path, coil_maps=body.maps)
    assert misfit(scan.measurements(), body.image[None]) < 1e-6


def test_the_last_phases_of_a_segmented_cine(tmp_path, save_ismrmrd, make_body, least_squares):
    body, gains = make_body((8, 16), coils=1), 1 + 0.02 * np.arange(8)
    copied, readouts = gains[:, None, None] * body.full[0], []
    for k, segment in np.ndindex(8, 4):
        own = slice(4 * segment, 4 * segment + 4)
        if k > [7, 5, 4, 6][segment]:  # the last phase that this segment's heartbeat reached
            copied[k, :, own] = copied[k - 1, :, own]
        else:
            readouts += lines(copied[k, None], range(16)[own], phase=k, segment=segment)
    scan = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (8, 16)))
    assert "the last 3 phases" in scan.describe()
    expected = body.dft(8).conj() @ copied @ body.dft(16).conj()
    assert_allclose(least_squares(scan), expected, atol=1e-5)


def test_an_undersampled_cine_borrows_no_lines(tmp_path, save_ismrmrd):
    mask = np.random.default_rng(0).random((8, 6)) < 0.6
    readouts = [{"data": np.ones((1, 4)), "phase": k, "line": y} for k, y in np.argwhere(mask)]
    data = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (4, 6))).measurements()
    assert_array_equal(data.operators.mask[:, 0], mask)


def test_phase_oversampling_is_cropped(tmp_path, save_ismrmrd, make_body, least_squares):
    body, views = make_body((8, 15), coils=1), ((80, 150, 5), (80, 100, 5))
    path = save_ismrmrd(
        tmp_path / "a.h5", lines(body.full, range(15)), (8, 15), (8, 10), views=views
    )
    expected = (body.image * body.maps)[..., 2:12]
    assert_allclose(least_squares(read_kspace(path)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [({}, "same counters as another"), ({"average": 1, "position": (0, 0, 90)}, "90 mm apart")],
)
def test_readouts_that_should_not_be_averaged(tmp_path, save_ismrmrd, make_body, fields, message):
    full = make_body((8, 6)).full
    readouts = lines(full, range(6)) + lines(full, range(6), **fields)
    with pytest.warns(UserWarning, match=message):
        read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (8, 6)))


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"position": (0, 90, 0)}, "90 mm apart"),
        ({"patient_table_position": (0, 0, -200)}, "200 mm apart"),
        ({"slice_dir": (0, 0.6, 0.8)}, "differ in slice_dir"),
        ({"read_dir": (0, 1, 0)}, "differ in read_dir"),
        ({"channel_mask": (6, *[0] * 15)}, "differ in channel_mask"),
    ],
)
def test_a_slice_that_changes_between_frames(tmp_path, save_ismrmrd, fields, message, index):
    kspace, readouts = np.ones((2, 8, 6)), []
    usual = {"read_dir": (1, 0, 0), "slice_dir": (0, 0, 1), "channel_mask": (3, *[0] * 15)}
    for number, frame in np.ndindex(2, 2):
        own = usual | fields if (number, frame) == (index, 1) else usual
        readouts += lines(kspace, range(6), slice=number, repetition=frame, **own)
    with pytest.warns(UserWarning, match=message):
        read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (8, 6)))


@pytest.mark.parametrize("counter", ["average", "segment", "contrast"])
def test_diffusion_weightings_are_not_averaged_in_silence(tmp_path, save_ismrmrd, counter):
    kspace = np.ones((1, 8, 6))
    readouts = lines(kspace, range(6)) + lines(kspace / 3, range(6), **{counter: 1})
    header = (
        f"<sequenceParameters><diffusionDimension>{counter}</diffusionDimension>"
        + "".join(f"<diffusion><bvalue>{b}</bvalue></diffusion>" for b in (0, 1000))
        + "</sequenceParameters>"
    )
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (8, 6), header=header)
    if counter == "contrast":
        assert read_kspace(path, axes=counter).n_frames == 2
    else:
        with pytest.warns(UserWarning, match=f"diffusion weightings with {counter}"):
            read_kspace(path)


def test_threads_and_pickles_read_the_same(tmp_path, save_ismrmrd, make_body, monkeypatch):
    body = make_body((16, 12))
    readouts = [one for s in range(4) for one in lines((s + 1) * body.full, range(12), slice=s)]
    save_ismrmrd(tmp_path / "a.h5", readouts, (16, 12))
    np.save(tmp_path / "maps.npy", body.maps)
    monkeypatch.chdir(tmp_path)
    packed = pickle.dumps(read_kspace("a.h5", coil_maps="maps.npy"))
    assert len(packed) < body.full.nbytes / 4
    monkeypatch.chdir(tmp_path.parent)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(pickle.loads(packed).measurements, [0, 1, 2, 3] * 2))
    for s, data in enumerate(found):
        assert_allclose(data.Y[0], (s % 4 + 1) * body.full.ravel(), atol=1e-4)


def test_a_thread_reads_on_after_another_has_closed_the_file(tmp_path, save_ismrmrd, make_body):
    body, path = make_body((16, 12)), tmp_path / "a.h5"
    save_ismrmrd(path, lines(body.full, range(12)), (16, 12))
    opened, closed = threading.Event(), threading.Event()

    def read():
        with open_hdf5(path, "a scan") as file:
            dataset = file["dataset/data"]
            opened.set()
            closed.wait()
            return dataset[3]["data"].view(np.complex64)

    with ThreadPoolExecutor(1) as pool:
        with open_hdf5(path, "a scan") as file:
            _held = file["dataset/data"]
            later = pool.submit(read)
            opened.wait(0.3)  # its chance to open the file too
        closed.set()
    assert_allclose(later.result(), body.full[..., 3].ravel(), atol=1e-4)
