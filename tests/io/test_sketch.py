from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrsccs import Measurements
from lrsccs.io._sketch import Sketch, load_measurements, read_parts, save_measurements
from lrsccs.operators import FourierOperator

VERSION_1 = Path(__file__).parent / "data" / "sketch_v1.npz"


def measure(q=5, frame_shape=(3, 7), real=True, coils=0, dtype=np.float32):
    rng = np.random.default_rng(0)
    mask = rng.random((q, *frame_shape)) < 0.5
    mask.reshape(q, -1)[:, 0] = True
    maps = rng.normal(size=(coils, *frame_shape)) if coils else None
    operators = FourierOperator(mask, maps, real)
    return Measurements(operators.forward(rng.random(mask.shape, dtype)), operators)


def assert_same(found, expected):
    np.testing.assert_array_equal(
        found.operators.adjoint(found.Y), expected.operators.adjoint(expected.Y), strict=True
    )
    assert found.operators.frame_shape == expected.operators.frame_shape


@given(
    st.integers(1, 6),
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.booleans(),
    st.integers(0, 2),
    st.sampled_from([np.float32, np.float64]),
)
def test_round_trip(tmp_path_factory, q, frame_shape, real, coils, dtype):
    path = tmp_path_factory.mktemp("sketch") / "é a.NPZ"
    data = measure(q, frame_shape, real, coils, dtype)
    save_measurements(path, data, fps=12.5)
    assert_same(load_measurements(path), data)
    assert Sketch(path).fps == 12.5
    for k, batch in enumerate(Sketch(path).batches(2)):
        assert_same(batch, data[2 * k : 2 * k + 2])
    assert list(path.parent.iterdir()) == [path]


def test_parts_are_joined_in_order(tmp_path):
    data = measure(9)
    save_measurements(tmp_path / "a.npz", data[:2])
    save_measurements(tmp_path / "b.npz", data[2:])
    assert_same(read_parts([Sketch(tmp_path / "a.npz"), Sketch(tmp_path / "b.npz")]), data)


def test_version_1_holds_what_the_manual_says():
    frames = np.arange(60.0).reshape(4, 3, 5) ** 2 % 17
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(frames, (1, 2)), norm="ortho"), (1, 2))
    data = load_measurements(VERSION_1)
    assert np.array_equal(data.operators.mask.ravel(), np.arange(60) % 15 % 4 == 0)
    np.testing.assert_allclose(data.Y.ravel(), spectra[data.operators.mask], atol=1e-5)
    assert (data.operators.real, Sketch(VERSION_1).fps) == (True, 30)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"mask": None}, "lacks mask"),
        ({"frame_shape": [10**6, 10**6]}, "mask has shape"),
        ({"fps": np.nan}, "fps"),
        ({"Y": np.full((4, 4), np.nan)}, "NaN"),
        ({"Y": np.ones((4, 2))}, "Y has shape"),
        ({"real": np.array([{}])}, "pickled"),
    ],
)
def test_wrong_entries_are_named(tmp_path, change, message):
    with np.load(VERSION_1) as good:
        entries = {name: value for name, value in {**good, **change}.items() if value is not None}
    np.savez_compressed(tmp_path / "a.npz", **entries)
    with pytest.raises(ValueError, match=message):
        load_measurements(tmp_path / "a.npz")


def test_saving_refuses(tmp_path):
    with pytest.raises(TypeError, match="FourierOperator"):
        save_measurements(tmp_path / "a.npz", Measurements(np.ones((2, 3))))
    assert not list(tmp_path.iterdir())
    save_measurements(tmp_path / "a.npz", measure())
    with pytest.raises(FileExistsError):
        save_measurements(tmp_path / "a.npz", measure())


def test_a_thousand_damaged_files_are_refused_or_unharmed(tmp_path):
    rng, good, path = np.random.default_rng(0), VERSION_1.read_bytes(), tmp_path / "a.npz"
    expected, refused = load_measurements(VERSION_1), 0
    for trial in range(1000):
        content = np.frombuffer(good, np.uint8).copy()
        at = rng.integers(len(content), size=rng.integers(1, 5))
        content[at] = rng.integers(256, size=len(at))
        path.write_bytes([content, content[: at[0]], np.delete(content, at)][trial % 3].tobytes())
        try:
            found = load_measurements(path)
        except ValueError as error:
            assert "a.npz" in str(error)
            refused += 1
        else:
            assert_same(found, expected)
    assert refused > 800
