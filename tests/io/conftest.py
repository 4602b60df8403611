"""Scans with a known answer, and writers that share no code with the readers."""

import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest


def _dft(n):
    grid = np.arange(n) - n // 2
    return np.exp(-2j * np.pi * np.outer(grid, grid) / n) / np.sqrt(n)


@pytest.fixture(scope="session")
def make_scan():
    """Frames, maps, a mask of lines, and k-space (q, coils, x, y) by the explicit centred DFT."""

    def make(shape=(12, 10), q=5, coils=3, seed=0):
        rng = np.random.default_rng(seed)
        x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
        body = np.exp(-3 * (x - 0.2) ** 2 - 4 * (y + 0.1) ** 2)
        frames = body * (1 + 0.2 * rng.standard_normal((q, *shape))) * np.exp(0.5j * x)
        angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils + 0.3
        maps = np.exp((0.7 + 0.5j) * (x * np.cos(angles) + y * np.sin(angles)))
        maps = maps / np.linalg.norm(maps, axis=0) if coils > 1 else np.ones((1, *shape), complex)
        full = _dft(shape[0]) @ (frames[:, None] * maps) @ _dft(shape[1])
        lines = (np.arange(shape[1]) + np.arange(q)[:, None]) % 2 == 0
        lines[:, shape[1] // 2] = True
        mask = np.broadcast_to(lines[:, None], (q, *shape))
        return SimpleNamespace(
            frames=frames, maps=maps, mask=mask, full=full, kspace=full * mask[:, None], dft=_dft
        )

    return make


@pytest.fixture(scope="session")
def misfit():
    """How far the true frames are from explaining what was read: orientation and scale at once."""

    def measure(data, frames):
        assert data.operators.frame_shape == frames.shape[1:]
        return np.linalg.norm(data.operators.forward(frames) - data.Y) / np.linalg.norm(data.Y)

    return measure


@pytest.fixture(scope="session")
def save_cfl():
    def save(stem, array):
        stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        stem.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
        return stem.with_suffix(".cfl")

    return save


@pytest.fixture(scope="session")
def save_v73():
    """Write as MATLAB's ``save -v7.3`` does. A list becomes a cell array."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, list):
            refs = group.require_group("#refs#")
            items = [[put(refs, f"{name}{k}", one).ref] for k, one in enumerate(value)]
            node, kind = group.create_dataset(name, data=items, dtype=h5py.ref_dtype), "cell"
        elif hasattr(value, "tocsc"):
            node, kind, matrix = group.create_group(name), "double", value.tocsc()
            node["data"], node["ir"], node["jc"] = matrix.data, matrix.indices, matrix.indptr
            node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        else:
            data, part = np.ascontiguousarray(value.T), value.real.dtype
            if np.iscomplexobj(data):
                data = data.view([("real", part), ("imag", part)])
            node = group.create_dataset(name, data=data, compression="gzip")
            kind = "single" if part == np.float32 else "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    def save(path, variables):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put(file, name, value)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save


@pytest.fixture(scope="session")
def save_ismrmrd():
    """Write with the ismrmrd package. A readout is a dict of `data` and header fields."""
    ismrmrd = pytest.importorskip("ismrmrd")

    def space(name, matrix, fov):
        size = "".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", (*matrix, 1), strict=False))
        view = f"<x>{fov}</x><y>300</y><z>8</z>"
        return f"<{name}><matrixSize>{size}</matrixSize><fieldOfView_mm>{view}</fieldOfView_mm></{name}>"  # noqa: E501

    def save(path, readouts, matrix, recon=None, *, kind="cartesian", centre=None, group="dataset"):
        recon = recon or matrix
        limits = f"<kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
        with ismrmrd.Dataset(str(path), group) as file:
            file.write_xml_header(
                '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
                + space("encodedSpace", matrix, 300 * matrix[0] / recon[0])
                + space("reconSpace", recon, 300)
                + f"<encodingLimits>{limits * (centre is not None)}</encodingLimits>"
                + f"<trajectory>{kind}</trajectory><newer>1</newer></encoding></ismrmrdHeader>"
            )
            for fields in map(dict, readouts):
                data = np.ascontiguousarray(fields.pop("data"), np.complex64)
                points = fields.pop("traj", None)
                one = ismrmrd.Acquisition.from_array(data, points)
                for flag in fields.pop("flags", ()):
                    one.set_flag(flag)
                one.idx.kspace_encode_step_1 = fields.pop("line", 0)
                for name, value in fields.items():
                    setattr(one.idx if hasattr(one.idx, name) else one, name, value)
                file.append_acquisition(one)
        return path

    return save


@pytest.fixture
def bart(tmp_path):
    """Run BART commands in the test's folder, and return what the last one printed."""
    if not shutil.which("bart"):
        pytest.skip("bart is not installed")

    def run(*commands):
        for command in commands:
            words = ["bart", *command.split()]
            done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
            assert done.returncode == 0, (command, done.stdout, done.stderr)
        return done.stdout

    return run
