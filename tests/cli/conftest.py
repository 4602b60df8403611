from types import SimpleNamespace

import numpy as np
import pytest

from lrsccs.cli import main
from lrsccs.datasets import moving_phantom


@pytest.fixture
def lrsccs(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, check its status, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            found = main(line.split() if isinstance(line, str) else line)
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        # This goes to whichever test comes first in a fresh clone.
        err = err.replace("lrsccs: compiling kernels; later runs reuse them.\n", "")
        assert found == status, err
        assert "Traceback" not in err
        assert "fault in lrsccs" not in err
        assert "\r" not in err  # no progress bar without a terminal
        assert not list(tmp_path.rglob(".*")), "a temporary file was left"
        rows = {row[:16].strip(): row[16:] for row in out.splitlines()}
        return SimpleNamespace(out=out, err=err, rows=rows)

    return run


@pytest.fixture
def phantom(lrsccs):
    """60 small frames, also saved as truth.npy."""
    frames = np.add(*moving_phantom(60, (32, 40), random_state=1))
    np.save("truth.npy", frames)
    return frames
