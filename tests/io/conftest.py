"""Scans with a known answer, and writers that share no code with the readers."""

import shutil
import struct
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg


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
def make_body():
    """An ellipse with two spots and a smooth phase, maps, and its k-space (coils, x, y).

    `radii` are in half fields of view.
    """

    def make(shape=(32, 32), coils=4, radii=(0.75, 0.8)):
        x, y = np.meshgrid(*((np.arange(n) - n // 2) * 2 / n for n in shape), indexing="ij")
        u, v = x / radii[0], y / radii[1]
        spots = (np.hypot(u - 0.3, v + 0.2) < 0.3) - 0.6 * (np.hypot(u + 0.4, v - 0.3) < 0.2)
        image = ((np.hypot(u, v) < 1) + spots) * np.exp(0.5j * x)
        angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils + 0.3
        maps = np.exp((1.5 + 1j) * (x * np.cos(angles) + y * np.sin(angles)))
        maps /= np.linalg.norm(maps, axis=0)

        def at(points):
            """Samples (coils, s) at `points` (s, 2) in cycles, by the explicit sum."""
            along_x, along_y = (
                np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2)) / np.sqrt(n)
                for k, n in zip(points.T, shape, strict=True)
            )
            return ((along_x @ (image * maps)) * along_y).sum(axis=2)

        full = _dft(shape[0]) @ (image * maps) @ _dft(shape[1])
        return SimpleNamespace(image=image, maps=maps, full=full, at=at, dft=_dft)

    return make


@pytest.fixture(scope="session")
def least_squares():
    """A slice's images without any prior, which could hide a fault of the reader."""

    def solve(scan, index=0):
        data = scan.measurements(index)
        forward, adjoint = data.operators.forward, data.operators.adjoint
        right = adjoint(data.Y)
        normal = LinearOperator(
            (right.size,) * 2,
            lambda x: adjoint(forward(x.reshape(right.shape))).ravel(),
            dtype=right.dtype,
        )
        frames = cg(normal, right.ravel(), rtol=1e-6, maxiter=40)[0]
        return scan.to_images(frames.reshape(len(right), -1), index)

    return solve


@pytest.fixture(scope="session")
def error():
    """The relative error of magnitudes: estimated maps leave the phase open."""
    return lambda found, truth: np.linalg.norm(abs(found) - abs(truth)) / np.linalg.norm(truth)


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
        size, view = (
            "".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", triple, strict=False))
            for triple in ((*matrix, 1), fov)
        )
        return f"<{name}><matrixSize>{size}</matrixSize><fieldOfView_mm>{view}</fieldOfView_mm></{name}>"  # noqa: E501

    def save(
        path,
        readouts,
        matrix,
        recon=None,
        *,
        kind="cartesian",
        centre=None,
        group="dataset",
        views=None,
        encoding="",
        header="",
    ):
        """`views` are both fields of view; `encoding` and `header` are further XML."""
        recon = recon or matrix
        wide, narrow = views or ((300 * matrix[0] / recon[0], 300, 8), (300, 300, 8))
        limits = f"<kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
        with ismrmrd.Dataset(str(path), group) as file:
            file.write_xml_header(
                '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
                + space("encodedSpace", matrix, wide)
                + space("reconSpace", recon, narrow)
                + f"<encodingLimits>{limits * (centre is not None)}</encodingLimits>{encoding}"
                + f"<trajectory>{kind}</trajectory><newer>1</newer></encoding>"
                + f"{header}</ismrmrdHeader>"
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


@pytest.fixture(scope="session")
def save_twix():
    """Write measurements with twixtools. A readout is a dict of `data`, `flags` and counters."""
    twixtools = pytest.importorskip("twixtools")

    def protocol(settings):
        lines = "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
        text = f"### ASCCONV BEGIN ###\n{lines}\n### ASCCONV END ###\n".encode()
        text = text.ljust(10_000)  # a VB file is known by the length of its protocol
        body = struct.pack("<I9sI", 1, b"MeasYaps", len(text)) + text
        return np.frombuffer(struct.pack("<I", 4 + len(body)) + body, np.uint8)

    def block(is_vb, data=None, flags=(), **fields):
        one = twixtools.mdb.Mdb_local(data, version_is_ve=not is_vb)
        for flag in flags:
            one.add_flag(flag)
        for name, value in fields.items():
            setattr(one.mdh.Counter if hasattr(one.mdh.Counter, name) else one.mdh, name, value)
        return one

    def save(path, measurements, matrix, settings=(), is_vb=False):
        slab = {"dReadoutFOV": 10.0 * matrix[0], "dPhaseFOV": 10.0 * matrix[1], "dThickness": 8.0}
        header = protocol(
            {"sKSpace.lBaseResolution": matrix[0], "sKSpace.lPhaseEncodingLines": matrix[1]}
            | {f"sSliceArray.asSlice[0].{name}": value for name, value in slab.items()}
            | dict(settings)
        )
        scans = [
            {"hdr_str": header, "mdb": [block(is_vb, **one) for one in readouts]}
            for readouts in measurements
        ]
        for scan in scans:
            scan["mdb"].append(block(is_vb, np.zeros((1, 16)) if is_vb else None, ["ACQEND"]))
        if is_vb:  # which twixtools reads, but does not write
            parts = [
                bytes(one.mdh) + coil.tobytes() for one in scans[0]["mdb"] for coil in one.data
            ]
            path.write_bytes(header.tobytes() + b"".join(parts))
        else:
            twixtools.write_twix(scans, str(path))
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
