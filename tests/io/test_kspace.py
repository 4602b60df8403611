"""k-space in NumPy, MATLAB and BART arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.fft import fftshift, ifft2
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from lrsccs.io import read_kspace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def on_bart_axes(kspace):
    q, coils, *shape = kspace.shape
    return kspace.transpose(2, 3, 1, 0).reshape(*shape, 1, coils, *[1] * 6, q)


@pytest.fixture
def save(tmp_path, save_cfl, request):
    """Write k-space (q, coils, x, y) and maps (coils, x, y) as each format's users do."""

    def write(kind, kspace, maps):
        if kind == "npy":
            np.save(tmp_path / "k.npy", kspace)
            np.save(tmp_path / "maps.npy", maps)
            return tmp_path / "k.npy", {"coil_maps": tmp_path / "maps.npy"}
        if kind == "npz":
            np.savez(tmp_path / "k.npz", kspace=kspace, coil_maps=maps)
            return tmp_path / "k.npz", {}
        if kind == "cfl":
            save_cfl(tmp_path / "k", on_bart_axes(kspace))
            return tmp_path / "k", {"coil_maps": save_cfl(tmp_path / "m", on_bart_axes(maps[None]))}
        writer = savemat if kind == "v5" else request.getfixturevalue("save_v73")
        variables = {"data": kspace.transpose(2, 3, 1, 0), "sens": maps.transpose(1, 2, 0)}
        writer(tmp_path / "k.mat", variables)
        return tmp_path / "k.mat", {}

    return write


KINDS = ["npy", "npz", "cfl", "v5", "v73"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "q", "coils"), [((7, 9), 5, 3), ((6, 10), 2, 4), ((8, 8), 8, 8)])
def test_against_the_explicit_dft(make_scan, misfit, save, kind, shape, q, coils):
    truth = make_scan(shape, q, coils)
    path, options = save(kind, truth.kspace, truth.maps)
    scan = read_kspace(path, **options)
    assert misfit(scan.measurements(), truth.frames) < 1e-6
    assert_array_equal(scan.measurements().operators.mask, truth.mask)
    assert scan.describe().startswith(
        f"{q} frames, {coils} coils, matrix {shape[0]}×{shape[1]}, Cartesian, "
        f"acceleration {1 / truth.mask.mean():.1f}, 1 slice\n"
    )


@given(
    order=st.permutations("stc#"),
    shape=st.tuples(st.integers(2, 7), st.integers(3, 7)),
    q=st.integers(1, 4),
    coils=st.integers(1, 3),
    dtype=st.sampled_from(["<c8", ">c8", "<c16"]),
)
def test_any_named_order_of_axes(tmp_path, make_scan, misfit, order, shape, q, coils, dtype):
    truth, axes = make_scan(shape, q, coils), "".join(order).replace("#", "xy")
    slices = np.stack([truth.kspace, 2j * truth.kspace])
    np.save(tmp_path / "k.npy", np.einsum(f"stcxy->{axes}", slices).astype(dtype))
    maps = np.einsum(f"cxy->{axes.replace('s', '').replace('t', '')}", truth.maps)
    scan = read_kspace(tmp_path / "k.npy", axes=axes, coil_maps=maps)
    assert scan.n_slices == 2
    assert scan.measurements(1).Y.dtype == np.dtype(dtype).newbyteorder("=")
    assert misfit(scan.measurements(1), 2j * truth.frames) < 1e-5


@pytest.mark.parametrize("kind", ["npy", "v5"])
@pytest.mark.parametrize("coils", [3, 5])
def test_swapped_axes_are_told_from_the_samples(make_scan, misfit, save, kind, coils):
    truth = make_scan(q=5, coils=coils)
    path, options = save(kind, truth.kspace.swapaxes(0, 1), truth.maps)
    assert misfit(read_kspace(path, **options).measurements(), truth.frames) < 1e-9


def test_swapped_axes_against_a_convention_are_refused(make_scan, misfit, save):
    truth = make_scan()
    path, options = save("cfl", truth.kspace.swapaxes(0, 1), truth.maps)
    with pytest.raises(ValueError, match=r"look swapped.*--axes"):
        read_kspace(path, **options)
    assert misfit(read_kspace(path, axes="xytc", **options).measurements(), truth.frames) < 1e-6
    path, options = save("cfl", truth.full.swapaxes(0, 1), truth.maps)
    with pytest.raises(ValueError, match="may be swapped"):
        read_kspace(path, **options)


def test_axes_that_nothing_settles_are_not_guessed(tmp_path, make_scan):
    truth = make_scan((16, 16))
    for array, message in [
        (truth.full, "could be tcxy or ctxy"),
        (truth.kspace.transpose(2, 3, 1, 0), "are not known"),
        (truth.kspace[:, 0].transpose(1, 2, 0), "are not known"),
        (np.stack([truth.kspace] * 2), "are not known"),
    ]:
        np.save(tmp_path / "k.npy", array)
        with pytest.raises(ValueError, match=f"{message}.*--axes"):
            read_kspace(tmp_path / "k.npy")


def test_other_bart_axes_are_refused(tmp_path, make_scan, save, save_cfl):
    truth = make_scan()
    echoes = save_cfl(tmp_path / "e", truth.kspace.transpose(2, 3, 1, 0)[:, :, None, :, None])
    with pytest.raises(ValueError, match=r"axis 5.*--axes"):
        read_kspace(echoes)
    assert read_kspace(echoes, axes="xyct").n_frames == 5
    path, _ = save("cfl", truth.kspace, truth.maps)
    two_sets = np.stack([truth.maps.transpose(1, 2, 0)[:, :, None]] * 2, axis=-1)
    with pytest.raises(ValueError, match="-m1"):
        read_kspace(path, coil_maps=save_cfl(tmp_path / "two", two_sets))


@pytest.mark.parametrize("shape", [(12, 10), (7, 9)])
@pytest.mark.parametrize("coils", [1, 4])
def test_otazo_layout(tmp_path, make_scan, misfit, shape, coils):
    truth, space = make_scan(shape, coils=coils), (2, 3)
    images = fftshift(truth.frames[:, None] * truth.maps, space)
    kdata = fftshift(ifft2(images, norm="ortho"), space) * truth.mask[:, None]
    b1 = truth.maps.transpose(1, 2, 0)
    savemat(
        tmp_path / "k.mat", {"kdata": kdata.transpose(2, 3, 0, 1).squeeze(), "b1": b1.squeeze()}
    )
    scan = read_kspace(tmp_path / "k.mat")
    assert misfit(scan.measurements(), truth.frames) < 1e-12
    assert "is the inverse FFT" in scan.describe()


def test_lin_and_fesslers_shift_at_odd_sizes(tmp_path, make_scan, misfit):
    truth, space = make_scan((25, 21), coils=4), (2, 3)
    images = np.fft.ifftshift(truth.frames[:, None] * truth.maps, space)
    kdata = fftshift(ifft2(images, norm="ortho"), space) * truth.mask[:, None]
    variables = {"kdata": kdata.transpose(2, 3, 0, 1), "b1": truth.maps.transpose(1, 2, 0)}
    savemat(tmp_path / "k.mat", variables)
    assert misfit(read_kspace(tmp_path / "k.mat").measurements(), truth.frames) < 1e-12


def test_a_series_of_volumes_from_one_coil(tmp_path, make_scan, misfit):
    dft, rng = make_scan().dft, np.random.default_rng(0)
    frames = 1 + 0.1 * rng.standard_normal((5, 8, 10, 6))
    mask = rng.random((5, 1, 10, 6)) < 0.5
    mask[:, :, 5, 3] = True
    kspace = np.einsum("txyz,ax,by,cz->abct", frames, dft(8), dft(10), dft(6), optimize=True)
    savemat(tmp_path / "k.mat", {"kspace": kspace * np.moveaxis(mask, 0, -1)})
    assert misfit(read_kspace(tmp_path / "k.mat").measurements(), frames) < 1e-12


@pytest.mark.parametrize(
    ("name", "summary"),
    [
        ("lactate-3d.mat", "13 frames, 1 coil, matrix 80×40×12, Cartesian"),
        ("pyruvate-2d.mat", "20 frames, 1 coil, matrix 140×70, Cartesian"),
        ("brain8.cfl", "1 frame, 8 coils, matrix 230×180, Cartesian"),
    ],
)
def test_real_files_need_no_axes(real_data, name, summary):
    assert read_kspace(real_data(f"scanner/{name}")).describe().startswith(summary)


def test_otazo_names_with_the_usual_transform(tmp_path, make_scan, misfit):
    truth = make_scan()
    variables = {"kdata": truth.kspace.transpose(2, 3, 0, 1), "b1": truth.maps.transpose(1, 2, 0)}
    savemat(tmp_path / "k.mat", variables)
    scan = read_kspace(tmp_path / "k.mat")
    assert misfit(scan.measurements(), truth.frames) < 1e-12
    assert "do not fit Otazo's" in scan.describe()


@pytest.mark.parametrize("n_slices", [1, 2])
@pytest.mark.parametrize("name", ["kspace_full", "kus", "kspace"])
def test_cmrxrecon_layout(tmp_path, make_scan, misfit, save_v73, n_slices, name):
    truth = make_scan((5, 4), q=2, coils=3)
    stored = np.stack([truth.full * (s + 1) for s in range(n_slices)]).transpose(3, 4, 2, 0, 1)
    assert stored.shape == (5, 4, 3, n_slices, 2)
    path = save_v73(tmp_path / "cine.mat", {name: stored})
    mask = save_v73(tmp_path / "mask.mat", {"mask": truth.mask.transpose(1, 2, 0) * 1.0})
    scan = read_kspace(path, mask=mask, coil_maps=truth.maps)
    assert scan.n_slices == n_slices
    data = scan.measurements(n_slices - 1)
    assert_array_equal(data.operators.mask, truth.mask)
    assert misfit(data, n_slices * truth.frames) < 1e-12
    with pytest.raises(ValueError, match="no slice 2"):
        scan.measurements(2)


def test_masks_in_every_shape(tmp_path, make_scan, save, save_cfl):
    truth = make_scan()
    path, options = save("npy", truth.full, truth.maps)
    np.savez(tmp_path / "masks.npz", a=truth.mask, b=~truth.mask)
    for mask, expected in [
        (truth.mask.astype(np.uint8) * 255, truth.mask),
        (truth.mask.transpose(1, 2, 0), truth.mask),
        (truth.mask[:, :1], truth.mask),
        (truth.mask[:, None], truth.mask),
        (truth.mask[0].tolist(), truth.mask[[0] * 5]),
        (truth.mask[0, 0], truth.mask[[0] * 5]),
        (save_cfl(tmp_path / "p", on_bart_axes(truth.mask[:, None, :1])), truth.mask),
        (f"{tmp_path / 'masks.npz'}:b", ~truth.mask),
    ]:
        data = read_kspace(path, mask=mask, **options).measurements()
        assert_array_equal(data.operators.mask, expected)
    with pytest.raises(ValueError, match="differs from coil to coil"):
        read_kspace(path, mask=truth.mask[None, :3], **options)
    with pytest.raises(ValueError, match=r"masks\.npz:NAME"):
        read_kspace(path, mask=tmp_path / "masks.npz", **options)
    with pytest.raises(ValueError, match="does not fit the k-space"):
        read_kspace(path, mask=truth.mask[:, 2:], **options)


def test_an_empty_frame_a_dead_coil_and_maps_that_end_at_the_body(make_scan, misfit, save):
    truth = make_scan()
    maps = truth.maps * (abs(truth.frames[0]) > 0.1)
    maps[1] = 0
    kspace = truth.dft(12) @ (truth.frames[:, None] * maps) @ truth.dft(10) * truth.mask[:, None]
    kspace[2] = 0
    path, options = save("npz", kspace, maps)
    data = read_kspace(path, **options).measurements()
    assert data.operators.counts[2] == 0
    assert misfit(data, truth.frames) < 1e-12


def test_estimated_maps_and_virtual_coils(tmp_path, make_scan, misfit):
    truth = make_scan((24, 24), q=4, coils=8)
    np.save(tmp_path / "k.npy", truth.full)
    for virtual in (None, 5, 99):
        data = read_kspace(tmp_path / "k.npy", axes="tcxy", virtual_coils=virtual).measurements()
        assert len(data.operators.coil_maps) == min(virtual or 8, 8)
        found = abs(data.operators.adjoint(data.Y)).reshape(truth.frames.shape)
        assert np.linalg.norm(found - abs(truth.frames)) < 0.05 * np.linalg.norm(truth.frames)
    data = read_kspace(tmp_path / "k.npy", coil_maps=truth.maps, virtual_coils=2).measurements()
    assert data.shape == (4, 2 * 24 * 24)
    assert misfit(data, truth.frames) < 1e-12


def test_what_is_not_good_kspace(tmp_path, make_scan):
    truth, path = make_scan((16, 16), coils=1), tmp_path / "k.npy"
    kspace = truth.kspace[:, 0]
    for array, message in [
        (abs(truth.frames), "not k-space"),
        (kspace * 0, "no samples"),
        (np.where(truth.mask, kspace, np.nan), "NaN"),
        (kspace[:0], "is empty"),
        (np.array(1j), "axes are not known"),
    ]:
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            read_kspace(path)
    np.save(path, np.fft.ifftshift(kspace, (1, 2)))
    with pytest.warns(UserWarning, match="must be centred"):
        read_kspace(path)
    np.save(path, kspace)
    with pytest.warns(UserWarning, match="transposed"):
        read_kspace(path, mask=truth.mask.swapaxes(1, 2))
    with pytest.raises(ValueError, match="Leave out --matrix"):
        read_kspace(path, frame_shape=(8, 8))


@pytest.fixture
def radial(make_scan):
    """Samples (q, coils, spokes, readout) on points (q, spokes, readout, 2) in cycles."""
    pytest.importorskip("finufft")

    def make(n=12):
        truth, grid = make_scan((n, n)), np.arange(n) - n // 2
        angles = np.arange(20).reshape(5, 4, 1) * 1.9416
        points = (
            np.stack([np.cos(angles), np.sin(angles)], -1) * np.linspace(-0.5, 0.48, 14)[:, None]
        )
        points[0, 0, 0, 0] = -0.500015
        waves = np.exp(-2j * np.pi * points[..., None] * grid)
        images = truth.frames[:, None] * truth.maps / n
        truth.samples = np.einsum(
            "tcxy,tprx,tpry->tcpr", images, waves[..., 0, :], waves[..., 1, :]
        )
        truth.points = points
        return truth

    return make


@pytest.mark.parametrize(
    ("units", "scale"), [("cycles", 1), ("radians", 2 * np.pi), ("pixels", 12)]
)
def test_units_are_found_from_the_extent(tmp_path, radial, misfit, units, scale):
    truth, path = radial(), tmp_path / "k.npz"
    np.savez(path, kspace=truth.samples, trajectory=truth.points * scale)
    scan = read_kspace(path, coil_maps=truth.maps)
    assert f"in {units}" in scan.describe()
    assert misfit(scan.measurements(), truth.frames) < 1e-9
    if units == "pixels":
        assert read_kspace(path).frame_shape == (12, 12)
    else:
        with pytest.raises(ValueError, match="--matrix"):
            read_kspace(path)
    assert read_kspace(path, frame_shape=(12, 12)).measurements().operators.coil_maps.shape == (
        3,
        12,
        12,
    )


def test_trajectories_in_every_shape(tmp_path, radial, misfit):
    truth = radial()
    flat, k = truth.points.reshape(5, -1, 2), truth.points @ [1, 1j]
    np.savez(tmp_path / "a.npz", kspace=truth.samples.reshape(5, 3, -1), traj=flat, maps=truth.maps)
    common = {"kdata": truth.samples.transpose(3, 2, 0, 1), "b1": truth.maps.transpose(1, 2, 0)}
    savemat(tmp_path / "b.mat", {**common, "k": k.T, "w": abs(k.T)})
    savemat(tmp_path / "c.mat", {**common, "traj": truth.points.T})
    for name in ("a.npz", "b.mat", "c.mat"):
        assert misfit(read_kspace(tmp_path / name).measurements(), truth.frames) < 1e-9
    scan = read_kspace(tmp_path / "a.npz", trajectory=flat[0], axes="tcx")
    assert_allclose(scan.measurements().operators.trajectory, 2 * np.pi * flat[[0] * 5])


def test_units_that_are_not_clear(tmp_path, radial, misfit):
    truth, path = radial(6), tmp_path / "k.npz"
    np.savez(path, kspace=truth.samples, maps=truth.maps)
    for scale, message in [(6, "could be radians or pixels"), (2, "not clear"), (250, "beyond")]:
        with pytest.raises(ValueError, match=f"{message}.*--units"):
            read_kspace(path, trajectory=truth.points * scale)
    scan = read_kspace(path, trajectory=truth.points * 6, units="pixels")
    assert misfit(scan.measurements(), truth.frames) < 1e-9
    with pytest.raises(ValueError, match=r"shape \(5, 4, 13, 2\) of trajectory"):
        read_kspace(path, trajectory=truth.points[:, :, 1:])
    with pytest.raises(ValueError, match="no meaning with a trajectory"):
        read_kspace(path, trajectory=truth.points, mask=np.ones((4, 14)))


def test_a_matrix_too_large_for_memory(tmp_path, radial):
    truth = radial()
    np.savez(tmp_path / "k.npz", kspace=truth.samples, traj=truth.points * 1e8)
    with pytest.raises(MemoryError, match=r"needs [\d.]+ PiB"):
        read_kspace(tmp_path / "k.npz")
