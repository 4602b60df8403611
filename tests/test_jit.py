import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from lrsccs.solvers.least_squares import energy
assert energy(np.array([3.0, 4.0])) == 25
"""


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count(b"compiling") == 1
    assert not second.stderr
