"""Images open in a viewer where, and as large as, they were taken."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from lrsccs.cli import main
from lrsccs.io import read_kspace, write_frames

nibabel = pytest.importorskip("nibabel")
VIEWS = [(60, 60, 10)] * 2  # voxels of 10×15×10 mm on a matrix of 6×4
PATIENT = "<subjectInformation><patientName>Roe^Jane</patientName></subjectInformation>"


def point_scan(point, axes, centres, sign=-1, frames=1):
    """Readouts of a point at `point` in LPS, from the signal equation, for slices at `centres`."""
    readouts = []
    for k, (number, centre), y in (
        (k, one, y) for k in range(frames) for one in enumerate(centres) for y in range(4)
    ):
        along, across, through = (point - centre) @ axes
        cycles = (np.arange(6) - 3) * along / 60 + (y - 2) * across / 60
        data = np.exp(sign * 2j * np.pi * cycles)[None] * (1 if abs(through) < 5 else 0.1)
        fields = zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, axes.T), strict=True)
        readouts.append(
            {"data": data, "line": y, "slice": number, "repetition": k, "position": tuple(centre)}
            | {"acquisition_time_stamp": 1000 + 20 * k + y, **dict(fields)}
        )
    return readouts


@settings(max_examples=6)
@given(
    turn=st.tuples(*[st.floats(-2, 2)] * 3),
    order=st.permutations(range(4)),
    vendor=st.sampled_from(["", "SIEMENS"]),
)
def test_a_point_is_shown_where_it_is(
    tmp_path_factory, save_ismrmrd, least_squares, turn, order, vendor
):
    folder, axes = tmp_path_factory.mktemp("point"), Rotation.from_rotvec(turn).as_matrix()
    origin = np.array([7.0, -20, 33])
    point, centres = origin + axes @ [20, -15, 12], origin + 12 * np.outer(order, axes[:, 2])
    system = f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>"
    header = system + "</acquisitionSystemInformation>"
    readouts = point_scan(point, axes, centres, 1 if vendor else -1)
    scan = read_kspace(save_ismrmrd(folder / "a.h5", readouts, (6, 4), views=VIEWS, header=header))
    scan.write(folder / "a.nii", [least_squares(scan, s) for s in range(4)])
    image = nibabel.load(folder / "a.nii")
    index = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code == 1
        assert_allclose(nibabel.affines.apply_affine(affine, index), point * [-1, -1, 1], atol=0.05)


def test_interleaved_slices_through_the_command(tmp_path, save_ismrmrd):
    centres = 10 * np.outer([1, 3, 0, 2], [0, 0, 1])
    readouts = point_scan(np.zeros(3), np.eye(3), centres, frames=3)
    for one in readouts:
        one["data"] = np.ones((1, 6)) * (1 + one["position"][2])
    path = save_ismrmrd(tmp_path / "a.h5", readouts, (6, 4), views=VIEWS, header=PATIENT)
    for name in ("a.nii", "a.mat"):
        assert main(["reconstruct", str(path), "-o", str(tmp_path / name)]) == 0
        assert b"Roe" not in (tmp_path / name).read_bytes()
    image = nibabel.load(tmp_path / "a.nii")
    assert image.shape == (6, 4, 4, 3)
    assert_allclose(image.get_fdata()[3, 2, :, 0] / 24**0.5, [1, 11, 21, 31], rtol=0.02)
    assert_allclose(image.header.get_zooms(), [10, 15, 10, 0.05])
    assert image.header.get_xyzt_units() == ("mm", "sec")
    assert nibabel.aff2axcodes(image.affine) == ("L", "P", "S")


@pytest.mark.parametrize(
    ("axes", "heights"), [(np.zeros((3, 3)), [0, 10, 20]), (np.eye(3), [0, 10, 50])]
)
def test_no_orientation_is_claimed_that_is_not_known(tmp_path, save_ismrmrd, axes, heights):
    readouts = point_scan(np.zeros(3), axes, np.outer(heights, [0, 0, 1]))
    scan = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (6, 4), views=VIEWS))
    scan.write(tmp_path / "a.nii", np.ones((3, 1, 6, 4)))
    write_frames(tmp_path / "b.nii", np.ones((1, 6, 4)))
    for name, voxel in (("a.nii", (10, 15, 10)), ("b.nii", (1, 1, 1))):
        header = nibabel.load(tmp_path / name).header
        assert (header["sform_code"], header["qform_code"]) == (0, 0)
        assert header.get_zooms()[:3] == voxel


def test_slices_at_several_table_positions_claim_no_orientation(tmp_path, save_ismrmrd):
    readouts = point_scan(np.zeros(3), np.eye(3), np.outer([0, 10], [0, 0, 1]))
    readouts = [one | {"patient_table_position": (0, 0, 300 * one["slice"])} for one in readouts]
    scan = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (6, 4), views=VIEWS))
    scan.write(tmp_path / "a.nii", np.ones((2, 1, 6, 4)))
    assert nibabel.load(tmp_path / "a.nii").header["sform_code"] == 0


def test_echoes_are_not_taken_for_slices(tmp_path, save_ismrmrd, least_squares):
    readouts = point_scan(np.zeros(3), np.eye(3), np.outer([10, 0], [0, 0, 1]), frames=2)
    readouts += [one | {"contrast": 1, "data": one["data"] / 2} for one in readouts]
    scan = read_kspace(save_ismrmrd(tmp_path / "a.h5", readouts, (6, 4), views=VIEWS))
    scan.write(tmp_path / "a.nii", [least_squares(scan, s) for s in range(4)])
    peaks = nibabel.load(tmp_path / "a.nii").get_fdata()[3, 2, :, 0] / 24**0.5
    assert_allclose(peaks, [[1, 0.5], [0.1, 0.05]], rtol=1e-5)
