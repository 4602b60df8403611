"""Damaged files get a message that names them: no crash, hang or unbounded allocation."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from lrsccs import load_model
from lrsccs.cli import main
from lrsccs.io import read_array, read_frames, read_kspace, read_problem, write_video

TESTS = Path(__file__).parents[1]
STORED = {
    "npz-sketch": TESTS / "io/data/sketch_v1.npz",
    "npz-model": TESTS / "estimators/data/model_v1.npz",
    "npz-checkpoint": TESTS / "estimators/data/checkpoint_v1.npz",
}
VIDEOS = ["mp4", "mkv", "avi", "webm", "gif"]
IMAGES = ["tif", "png", "jpg"]


@pytest.fixture
def sample(tmp_path, request, save_cfl):
    """A small, sound file of each kind."""
    kspace = np.arange(1, 25).reshape(2, 3, 4) * (1 + 1j)
    cells = np.empty(2, object)
    cells[:] = np.ones((3, 4)), sparse.csc_array(np.eye(3, 4) * 1j)

    def make(kind):
        path = tmp_path / f"sample-{kind}.{kind.partition('-')[0]}"
        if kind in ("hdr", "cfl"):
            save_cfl(path, kspace)
        elif kind in STORED:
            shutil.copy(STORED[kind], path)
        elif kind in VIDEOS + IMAGES:
            pytest.importorskip("av")
            frames = np.random.default_rng(0).integers(256, size=(4, 8, 12), dtype=np.uint8)
            write_video(path, frames) if kind in VIDEOS else Image.fromarray(frames[0]).save(path)
        elif kind == "npy":
            np.save(path, kspace)
        elif kind == "npz":
            np.savez_compressed(path, kspace=kspace)
        elif kind in ("mat-v6", "mat-v7"):
            savemat(path, {"kspace": kspace}, do_compression=kind == "mat-v7")
        elif kind == "mat-cells":
            savemat(path, {"Y": np.ones((3, 2)), "A": cells})
        elif kind == "mat-v73":
            request.getfixturevalue("save_v73")(path, {"kspace": kspace})
        else:
            points = np.linspace(-0.5, 0.5, 16, dtype="f4").reshape(8, 2)
            readouts = [{"data": np.arange(1, 6)[None], "flags": [19]}] + [
                {"data": np.arange(8)[None], "traj": points, "phase": k, "line": y}
                for k, y in np.ndindex(2, 2)
            ]
            trajectory = kind.partition("-")[2]
            if trajectory == "radial":
                pytest.importorskip("finufft")
            request.getfixturevalue("save_ismrmrd")(path, readouts, (8, 2), (4, 2), kind=trajectory)
        return path

    return make


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(
    "jobs",
    [
        [("kspace", kind, 1000) for kind in ("hdr", "npy", "npz", "mat-v6")]
        + [("problem", "mat-cells", 1000)]
        + [(kind.removeprefix("npz-"), kind, 1000) for kind in STORED],
        [("fields", "h5-cartesian", 600), ("fields", "h5-radial", 400)],
        [("video", "tif", 1000)] + [("video", kind, 60) for kind in (*VIDEOS, "png", "jpg")],
    ],
    ids=["arrays", "ismrmrd", "pictures"],
)
def test_fuzz(sample, jobs):
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), "0"]
    for reader, kind, count in jobs:
        command += [reader, sample(kind), str(count)]
    # Each BLAS thread's buffer would count against the cap.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert done.returncode == 0, done.stderr
    for endings, job in zip(map(json.loads, done.stdout.splitlines()), jobs, strict=True):
        assert sum(endings.values()) == job[2]
        assert job[2] // 100 <= endings["read"] < job[2] - job[2] // 100


KINDS = ["hdr", "cfl", "npy", "npz", "mat-v6", "mat-v7", "mat-v73", "h5-cartesian"]


@pytest.mark.parametrize("kind", KINDS)
def test_empty_and_cut_off_files(sample, kind):
    path = sample(kind)
    good = path.read_bytes()
    for length in {0, 1, 7, len(good) // 3, len(good) // 2, len(good) - 9}:
        path.write_bytes(good[:length])
        for read in (read_array, read_frames, read_kspace, read_problem):
            with pytest.raises(ValueError, match="sample"):
                read(path)


@pytest.mark.parametrize("kind", KINDS)
def test_wrongly_named_files(tmp_path, sample, kind):
    path = sample(kind)
    for suffix in {".npy", ".npz", ".mat", ".h5", ".hdr", ".cfl", ".txt", ""} - {path.suffix}:
        wrong = tmp_path / f"wrong{suffix}"
        wrong.write_bytes(path.read_bytes())
        for read in (read_array, read_kspace, read_problem):
            with pytest.raises((ValueError, FileNotFoundError, ImportError), match=r"wrong|pip"):
                read(wrong)
        wrong.unlink()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # as it is outside pytest
@pytest.mark.parametrize("kind", [*KINDS, *STORED, *VIDEOS, *IMAGES])
def test_commands_name_a_bad_file_in_one_line(tmp_path, sample, capfd, kind):
    path, output = sample(kind), str(tmp_path / "out.npz")
    good, wrong = path.read_bytes(), path.with_stem("sample-wrong").with_suffix(".mat")
    wrong = wrong.with_suffix(".npy") if path.suffix == ".mat" else wrong
    for file, content in ((path, b""), (path, good[:11]), (wrong, good)):
        file.write_bytes(content)
        sources = [file, tmp_path] if file.suffix[1:] in IMAGES else [file]
        for source in sources:
            for command in (["reconstruct"], ["sketch", "--ratio", "0.5"], ["separate"]):
                assert main([*command, str(source), "-o", output]) == 1
                (line,) = capfd.readouterr().err.splitlines()
                assert source.stem in line and "fault in lrsccs" not in line
        with pytest.raises(ValueError, match="sample"):
            load_model(path)
    assert not Path(output).exists()


def test_zeros_where_a_download_stopped(sample):
    path = sample("h5-cartesian")
    good = path.read_bytes()
    start = good.index(b"GCOL") + 16
    path.write_bytes(good[:start] + bytes(64) + good[start + 64 :])
    # In a process of its own, because HDF5 cannot be interrupted if it does get to read this.
    code = "import sys, lrsccs.io; lrsccs.io.read_kspace(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, timeout=60)
    assert b"heap entry" in done.stderr


def test_folders_are_not_files(tmp_path):
    (tmp_path / "a.mat").mkdir()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read_kspace(tmp_path / "a.mat")
