"""Siemens files that twixtools wrote, and one that a scanner did."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lrsccs.cli import main
from lrsccs.io import read_kspace

twixtools = pytest.importorskip("twixtools")


def lines(truth, gain=1, **fields):
    """The sampled lines of each heart phase, with the readout oversampled twofold."""
    nx, ny = truth.frames.shape[1:]
    wide = np.pad(gain * truth.frames[:, None] * truth.maps, [(0,), (0,), (nx // 2,), (0,)])
    kspace = truth.dft(2 * nx) @ wide @ truth.dft(ny)
    return [
        {"data": kspace[k, :, :, y], "Phs": k, "Lin": y, "CenterCol": nx, **fields}
        for k, y in np.argwhere(truth.mask[:, 0])
    ]


@pytest.fixture
def cine(tmp_path, save_twix, make_scan):
    return save_twix(tmp_path / "cine.dat", [lines(make_scan((4, 4), q=2, coils=1))], (4, 4))


@pytest.mark.parametrize("is_vb", [False, True])
def test_flags_and_counters(tmp_path, save_twix, make_scan, misfit, is_vb):
    truth, rng = make_scan(q=3), np.random.default_rng(0)
    readouts = lines(truth) + lines(truth, 2j, Eco=1)
    readouts[0] |= {"flags": ["REFLECT"], "data": readouts[0]["data"][:, ::-1], "CenterCol": 11}
    readouts[1] |= {"flags": ["SIGNREV"], "data": -readouts[1]["data"]}
    readouts[2] |= {"flags": ["PATREFSCAN", "PATREFANDIMASCAN"]}
    others = ("PHASCOR", "RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "RETRO_DUMMYSCAN")
    before = [{"data": np.ones((3, 24)), "flags": [flag]} for flag in others]
    before.append({"data": rng.standard_normal((3, 64, 2)) @ [1, 1j], "flags": ["NOISEADJSCAN"]})
    path = save_twix(tmp_path / "a.DAT", [before + readouts], (12, 10), is_vb=is_vb)
    theirs = twixtools.read_twix(
        str(path), parse_prot=False, parse_pmu=False, parse_geometry=False, verbose=False
    )
    assert_allclose(theirs[-1]["mdb"][-1].data, readouts[-1]["data"], atol=1e-6)
    scan = read_kspace(path, coil_maps=truth.maps)
    assert "whitened from 64 samples" in scan.describe()
    assert_array_equal(scan.measurements().operators.mask, truth.mask)
    assert misfit(scan.measurements(0), truth.frames) < 1e-5
    assert misfit(scan.measurements(1), 2j * truth.frames) < 1e-5


def test_the_last_measurement_is_the_scan(tmp_path, save_twix, make_scan, misfit):
    truth = make_scan(q=2)
    path = save_twix(tmp_path / "a.dat", [lines(truth, 3), lines(truth)], (12, 10))
    for variable, gain in ((None, 1), ("1", 3)):
        data = read_kspace(path, variable=variable, coil_maps=truth.maps).measurements()
        assert misfit(data, gain * truth.frames) < 1e-5
    with pytest.raises(ValueError, match="holds measurements 1 to 2"):
        read_kspace(path, variable="3")


@pytest.mark.parametrize(
    ("setting", "message"),
    [("sKSpace.ucTrajectory", "--trajectory"), ("sSliceAcceleration.lMultiBandFactor", "at once")],
)
def test_what_the_protocol_rules_out(tmp_path, save_twix, make_scan, setting, message):
    path = save_twix(tmp_path / "a.dat", [lines(make_scan(q=1))], (12, 10), {setting: 2})
    with pytest.raises(ValueError, match=message):
        read_kspace(path)


def test_a_real_file(tmp_path, real_data, make_scan, least_squares):
    nibabel, path = pytest.importorskip("nibabel"), real_data("scanner/gre.dat")
    blocks = twixtools.read_twix(str(path), verbose=False)[-1]["mdb"]
    kspace, dft = np.stack([b.data for b in blocks if b.is_image_scan()], -1), make_scan().dft
    coils = (dft(320).conj() @ kspace @ dft(160).conj())[:, 80:240]
    ours = read_kspace(path, coil_maps=np.ones((2, 160, 160))).measurements().Y.reshape(2, 160, 160)
    assert_allclose(dft(160).conj() @ ours @ dft(160).conj(), coils, atol=1e-5 * abs(coils).max())

    scan = read_kspace(path)
    scan.write(tmp_path / "a.nii", least_squares(scan))
    image = nibabel.as_closest_canonical(nibabel.load(tmp_path / "a.nii"))
    assert_allclose(image.header.get_zooms()[:3], [1.25, 1.25, 4])
    # The air in the phantom is at its top, which for a supine patient is anterior.
    values = image.get_fdata()[:, :, 0, 0]
    back, front = values[65:95, 8:13].mean(), values[65:95, -13:-8].mean()
    assert front < 0.3 * back


def test_every_cut_is_reported(cine, tmp_path, capsys):
    good = cine.read_bytes()
    end = len(good.rstrip(b"\0"))  # only padding follows
    for length in [0, 1, 7, 8, 5000, *range(10240, end, 97)]:
        cine.write_bytes(good[:length])
        with pytest.raises(ValueError, match=r"cine\.dat"):
            read_kspace(cine)
    assert main(["reconstruct", str(cine), "-o", str(tmp_path / "a.npy")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cut off" in line and not (tmp_path / "a.npy").exists()


@pytest.mark.parametrize("is_vb", [False, True])
def test_samples_overwritten_between_intact_headers(tmp_path, save_twix, make_scan, is_vb):
    readouts = lines(make_scan(q=1))
    path = save_twix(tmp_path / "a.dat", [readouts], (12, 10), is_vb=is_vb)
    data = bytearray(path.read_bytes())
    at = data.index(readouts[2]["data"][0].astype("<c8").tobytes())
    data[at + 100 : at + 400] = b"\1" * 300
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"a\.dat.*readout 3 is partly overwritten"):
        read_kspace(path)


def test_damage_near_the_end_does_not_pass_for_it(tmp_path, save_twix, make_scan):
    readouts = lines(make_scan(q=1))
    path = save_twix(tmp_path / "a.dat", [readouts], (12, 10))
    data = bytearray(path.read_bytes())
    at = data.index(readouts[-1]["data"][0].astype("<c8").tobytes())
    data[at - 300 : at] = b"\1" * 300  # which sets the flag of the closing block
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"a\.dat.*break off"):
        read_kspace(path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_damage_under_a_cap_on_memory_and_time(cine, tmp_path, save_twix, make_scan):
    old = save_twix(tmp_path / "vb.dat", [lines(make_scan((4, 4), 2, 1))], (4, 4), is_vb=True)
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), "0"]
    command += ["kspace", cine, "150", "kspace", old, "150"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert done.returncode == 0, done.stderr
    new, vb = map(json.loads, done.stdout.splitlines())
    assert all(endings["FormatError"] > 15 < endings["read"] for endings in (new, vb))
