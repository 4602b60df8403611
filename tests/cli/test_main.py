import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib.image import imread

from lrsccs.cli import _sketch

SKETCH = "sketch truth.npy --ratio 0.5 -o m.npz"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lrsccs", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--coil-maps" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "lrsccs.cli" in imported
    assert not imported & {"numpy", "sklearn", "numba", "matplotlib"}


@pytest.mark.parametrize("line", ["--help", SKETCH])
def test_a_closed_pipe_does_not_stop_the_work(phantom, line):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "lrsccs", *line.split()]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")
    assert Path("m.npz").exists() == (line == SKETCH)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("sketch a.npy --ratio 20 -o m.npz", "such as 0.2"),
        ("sketch a.npy --ratio nan -o m.npz", "such as 0.2"),
        ("reconstruct m.npz --sparsity 1.5 -o a.npy", "a share"),
        ("reconstruct m.npz --matrix 8x0 -o a.npy", "128x128"),
        ("separate a.avi --frames 0 -o out", "at least 1"),
    ],
)
def test_wrong_usage(lrsccs, line, message):
    assert message in lrsccs(line, 2).err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_warnings_are_plain_lines(lrsccs, phantom, monkeypatch, number):
    def interrupted(*args):
        for _ in range(2):
            warnings.warn("Mind the gap.", stacklevel=1)
        signal.raise_signal(number)

    monkeypatch.setattr(_sketch, "uniform_mask", interrupted)
    assert lrsccs(SKETCH, 130).err.splitlines() == [
        "lrsccs: warning: Mind the gap.",
        "lrsccs: interrupted. No output was written.",
    ]
    assert os.listdir() == ["truth.npy"]


def test_a_missing_extra_names_its_install_command(lrsccs, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    Path("a.avi").write_text("video")
    assert f"{sys.executable} -m pip install" in (said := lrsccs("separate a.avi -o out", 1).err)
    assert "'video'" in said and "av" in said.partition("pip install")[2]


def test_demo_needs_no_extras_and_keeps_an_earlier_picture(lrsccs, monkeypatch):
    for extra in ("av", "h5py", "finufft", "distributed", "nibabel", "ismrmrd"):
        monkeypatch.setitem(sys.modules, extra, None)
    Path("demo.png").write_text("mine")
    assert "already exists" in lrsccs("demo -o demo.png", 1).err
    done = lrsccs("demo")
    assert "warning" not in done.err
    assert done.rows["wrote"] == "demo-2.png"
    assert float(done.rows["error"].split()[0]) < 0.03
    assert imread("demo-2.png").std() > 0.1
    assert Path("demo.png").read_text() == "mine"
