"""`read_array`, `read_frames` and `write_frames`."""

import io
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

from lrsccs.io import _matlab, _numpy, read_array, read_frames, read_video, write_frames
from lrsccs.io._frames import check_frames_output
from lrsccs.io._numpy import read_npy, read_npz, write_npy_blocks


def arrays(dtypes, min_dims=2, max_dims=4, min_side=1):
    shapes = hnp.array_shapes(min_dims=min_dims, max_dims=max_dims, min_side=min_side, max_side=4)
    return hnp.arrays(st.sampled_from(dtypes), shapes)


FLOATS = ["f4", "f8", "c8", "c16"]
FRAMES = np.arange(60).reshape(3, 4, 5) * (1 + 2j)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("données et espaces")


@pytest.mark.parametrize("name", ["a.npy", "b.NPY", "a.npz", "b.NPZ", "a.mat", "b.Mat"])
@given(frames=arrays([*FLOATS, ">f4", "u1", "f2"]))
def test_frames_come_back(folder, name, frames):
    write_frames(folder / name, frames[::-1], overwrite=True)
    assert_array_equal(read_frames(folder / name), frames[::-1])


@pytest.mark.parametrize("name", ["a.cfl", "b.CFL", "c.1.hdr"])
@given(frames=arrays(["f4", "c8", ">c8", "i2"], min_side=2))
def test_frames_come_back_from_a_pair(folder, name, frames):
    write_frames(folder / name, frames, overwrite=True)
    assert_array_equal(read_frames(folder / name), frames)
    assert_array_equal(read_frames(folder / name[:-4]), frames)


@given(array=arrays([*FLOATS, "i2", "u1"], max_dims=5), compress=st.booleans())
def test_v5_arrays_from_scipy(folder, array, compress):
    savemat(folder / "v5.mat", {"note": "text", "x": array, "y": 1}, do_compression=compress)
    with np.errstate(invalid="ignore"):  # SciPy multiplies the imaginary part by 1j
        assert_array_equal(read_array(folder / "v5.mat", "x"), loadmat(folder / "v5.mat")["x"])


@given(array=arrays(FLOATS, max_dims=5))
def test_v73_arrays_from_h5py(folder, save_v73, array):
    assert_array_equal(read_array(save_v73(folder / "v73.mat", {"x": array})), array, strict=True)


@given(frames=arrays(FLOATS))
def test_frames_too_large_for_v5_go_to_v73(folder, frames):
    h5py = pytest.importorskip("h5py")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_matlab, "_V5_LIMIT", 0)
        write_frames(folder / "large.mat", frames, overwrite=True)
    assert h5py.is_hdf5(folder / "large.mat")
    assert_array_equal(read_frames(folder / "large.mat"), frames, strict=True)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "b.NII.GZ"])
@given(frames=arrays(["f4", "f8", "u1"], min_dims=3, max_dims=3))
def test_nibabel_reads_our_nifti(folder, name, frames):
    nibabel = pytest.importorskip("nibabel")
    write_frames(folder / name, frames, overwrite=True, fps=20)
    image = nibabel.load(folder / name, mmap=False)
    assert_array_equal(np.asarray(image.dataobj), frames.transpose(1, 2, 0)[:, :, None])
    assert image.header.get_zooms()[3] == pytest.approx(0.05)


def test_slices_go_where_each_format_expects_them(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    both = np.stack([FRAMES, 2 * FRAMES])
    for suffix in ("npy", "mat", "cfl", "nii"):
        write_frames(tmp_path / f"a.{suffix}", both, slices=True)
    assert_array_equal(np.load(tmp_path / "a.npy"), both)
    assert_array_equal(loadmat(tmp_path / "a.mat")["frames"], both.transpose(2, 3, 0, 1))
    pair = read_array(tmp_path / "a.cfl")
    assert pair.shape == (4, 5, 1, 1, 1, 1, 1, 1, 1, 1, 3, 1, 1, 2)
    assert_array_equal(pair.squeeze(), both.transpose(2, 3, 1, 0))
    volume = nibabel.load(tmp_path / "a.nii").get_fdata()
    assert_array_equal(volume, abs(both).transpose(2, 3, 0, 1))


def test_a_movie_shows_slices_side_by_side(tmp_path):
    pytest.importorskip("av")
    both = np.random.default_rng(0).integers(256, size=(2, 3, 8, 6), dtype=np.uint8)
    write_frames(tmp_path / "a.MKV", both, slices=True, fps=10)
    assert_array_equal(read_video(tmp_path / "a.MKV"), np.concatenate(both, axis=2))


def test_axes_can_be_named(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES.transpose(1, 0, 2)[:, None])
    assert_array_equal(read_frames(tmp_path / "a.npy", axes="xty"), FRAMES)
    with pytest.raises(ValueError, match="one letter for each axis"):
        read_frames(tmp_path / "a.npy", axes="xt")
    with pytest.raises(ValueError, match="different letters"):
        read_frames(tmp_path / "a.npy", axes="xxt")


def test_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", one=FRAMES, size=[4, 5])
    assert_array_equal(read_array(tmp_path / "a.npz"), FRAMES)
    savemat(tmp_path / "a.mat", {"one": FRAMES, "two": FRAMES, "info": {"a": 1}})
    with pytest.raises(ValueError, match=r"'one' \(3, 4, 5\), 'two'.*--variable"):
        read_array(tmp_path / "a.mat")
    with pytest.raises(ValueError, match="no variable 'three'"):
        read_array(tmp_path / "a.mat", "three")
    with pytest.raises(ValueError, match="is a struct"):
        read_array(tmp_path / "a.mat", "info")


@pytest.mark.parametrize(
    "header",
    [
        b"# Dimensions\r\n2 3 1 1 \r\n",
        b"# Dimensions\r2\t3",
        b"\xef\xbb\xbf# Dimensions\n\n# rows, columns\n2 3 # of k-space\n",
        b"# Command\nscale 7 caf\xe9 b\n# Dimensions\n2 3\n# Files\n >b <a\n# Creator\nBART v0.8\n",
        b"#dimensions\n2 3\n",
        b"2 3\n",
        "# Dimensions\r\n2 3\r\n".encode("utf-16"),
    ],
)
def test_headers_as_people_write_them(tmp_path, header):
    np.arange(6, dtype="<c8").tofile(tmp_path / "a.cfl")
    (tmp_path / "a.hdr").write_bytes(header)
    assert_array_equal(read_array(tmp_path / "a"), [[0, 2, 4], [1, 3, 5]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("100000 100000 100000", "would take 7.1 PiB"),
        ("2 2", "belong together"),
        ("2 0", "length 0"),
        ("2 -3", "not a BART header"),
        ("2.0 3", "not a BART header"),
        ("", "not a BART header"),
    ],
)
def test_wrong_headers(tmp_path, line, message):
    np.arange(6, dtype="<c8").tofile(tmp_path / "a.cfl")
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{line}\n")
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "a.cfl")


def test_half_a_pair_is_named(tmp_path):
    write_frames(tmp_path / "a.cfl", FRAMES)
    (tmp_path / "a.cfl").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.cfl is missing"):
        read_array(tmp_path / "a")
    with pytest.raises(FileExistsError, match=r"a\.hdr"):
        check_frames_output(tmp_path / "a.cfl")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.cfl", "a.nii.gz"])
def test_outputs_are_whole_and_never_replaced_silently(tmp_path, monkeypatch, name):
    if "nii" in name:
        pytest.importorskip("nibabel")
    write_frames(tmp_path / name, FRAMES)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match="--force"):
        write_frames(tmp_path / name, 2 * FRAMES)

    def full_disk(_):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_frames(tmp_path / name, FRAMES[1:], overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_outputs_are_checked_first(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"End it with one of \.npy"):
        check_frames_output(tmp_path / "a.txt")
    with pytest.raises(ValueError, match="1 to 3 axes"):
        write_frames(tmp_path / "a.npy", np.ones(3))
    monkeypatch.setitem(os.sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match=r"pip install .*nibabel"):
        check_frames_output(tmp_path / "a.nii")


@given(frames=arrays(FLOATS), size=st.integers(1, 4))
def test_blocks_make_one_array(folder, frames, size):
    blocks = (frames[k : k + size] for k in range(0, len(frames), size))
    write_npy_blocks(folder / "blocks.npy", frames.shape, frames.dtype, blocks, overwrite=True)
    assert_array_equal(np.load(folder / "blocks.npy"), frames, strict=True)


@pytest.mark.parametrize("blocks", [[FRAMES[:2]], [FRAMES, FRAMES], [FRAMES.T]])
def test_wrong_blocks_leave_no_file(tmp_path, blocks):
    with pytest.raises(ValueError, match="block"):
        write_npy_blocks(tmp_path / "a.npy", FRAMES.shape, complex, blocks)
    assert not list(tmp_path.iterdir())


def test_large_npy_is_mapped_read_only(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", FRAMES)
    assert not isinstance(read_npy(tmp_path / "a.npy"), np.memmap)
    monkeypatch.setattr(_numpy, "MAP_ABOVE", 100)
    mapped = read_array(tmp_path / "a.npy")
    assert isinstance(mapped, np.memmap) and not mapped.flags.writeable
    assert_array_equal(mapped, FRAMES)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([{}, []], object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", a=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            read_array(tmp_path / name)


def test_numpy_headers_that_claim_too_much(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (2**20, 2**20)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue() + bytes(64))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    for read, name in ((read_npy, "a.npy"), (read_npz, "a.npz")):
        with pytest.raises(ValueError, match=rf"{name} is cut off.*8\.0 TiB"):
            read(tmp_path / name)


def test_v5_headers_that_lie(tmp_path):
    savemat(tmp_path / "a.mat", {"a": np.ones((2, 3))})
    good = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(good[:160] + b"\0\0\0\x40" * 2 + good[168:])
    with pytest.raises(ValueError, match=r"would take 1\.0 EiB"):
        read_array(tmp_path / "a.mat")
    # This type code crashes SciPy's reader.
    (tmp_path / "a.mat").write_bytes(good[:176] + b"\x13" + good[177:])
    with pytest.raises(ValueError, match="has type 19"):
        read_array(tmp_path / "a.mat")


def test_hdf5_data_that_is_not_in_the_file(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("a", (2**20, 2**20), "f8", chunks=(8, 8), compression="gzip")[0, 0] = 1
    with pytest.raises(ValueError, match=r"would take 8\.0 TiB"):
        read_array(tmp_path / "a.mat")
    np.ones(4).tofile(tmp_path / "other")
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("a", (2, 2), "f8", external=[(tmp_path / "other", 0, 32)])
    with pytest.raises(ValueError, match="in other files"):
        read_array(tmp_path / "b.mat")


@pytest.mark.parametrize("stored", ["u1", "i2", "i4"])
@pytest.mark.parametrize(("code", "dtype"), [(6, "f8"), (7, "f4")])
def test_whole_numbers_that_matlab_stored_small_have_their_class(tmp_path, stored, code, dtype):
    values = np.iinfo(stored).max - np.arange(6, dtype=stored).reshape(2, 3)
    savemat(path := tmp_path / "a.mat", {"X": values})
    content = bytearray(path.read_bytes())
    content[144] = code  # the class, in the array's flags
    path.write_bytes(content)
    np.testing.assert_array_equal(read_array(path), values.astype(dtype), strict=True)
