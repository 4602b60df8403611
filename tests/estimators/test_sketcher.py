import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrsccs
from lrsccs import Sketcher
from lrsccs.datasets import make_problem

OPERATORS = ["gaussian", "fourier"]
FRAMES = np.random.default_rng(0).standard_normal((12, 6, 8))


def fingerprints(data):
    """What each frame's operator makes of one fixed frame."""
    probe = np.random.default_rng(1).standard_normal(data.operators.shape[2])
    return [row.tobytes() for row in data.operators.forward(np.tile(probe, (len(data), 1)))]


def test_fourier_samples_are_numpys():
    data = Sketcher(0.25, operator="fourier", random_state=0).fit_transform(FRAMES)
    axes = (1, 2)
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(FRAMES, axes), norm="ortho"), axes)
    np.testing.assert_allclose(data.Y, spectra[data.operators.mask].reshape(12, 12), atol=1e-12)
    assert data.operators.real


@pytest.mark.parametrize("operator", OPERATORS)
@given(chosen=st.lists(st.integers(0, 11), min_size=1, unique=True))
def test_a_frame_is_measured_alike_in_any_batch(operator, chosen):
    sketcher = Sketcher(10, operator=operator, random_state=0).fit(FRAMES)
    whole, part = sketcher.transform(FRAMES), sketcher.transform(FRAMES[chosen].reshape(-1, 48))
    np.testing.assert_allclose(part.Y, whole.Y[chosen], atol=1e-12)
    assert part.operators.frame_shape == (6, 8)


@pytest.mark.parametrize("operator", OPERATORS)
def test_later_and_repeated_frames_get_fresh_operators(operator):
    sketcher = Sketcher(10, operator=operator, random_state=0).fit(FRAMES[:6])
    state = pickle.dumps(sketcher)
    first, later = sketcher.transform(FRAMES[[0, 0, 0, 1]]), sketcher.transform(FRAMES[6:])
    assert len(set(fingerprints(first) + fingerprints(later))) == 10
    assert pickle.dumps(sketcher) == state
    for twin in (pickle.loads(state), clone(sketcher).fit(FRAMES)):
        np.testing.assert_array_equal(twin.transform(FRAMES[6:]).Y, later.Y)
    other = Sketcher(10, operator=operator, random_state=1).fit_transform(FRAMES[6:])
    assert not set(fingerprints(other)) & set(fingerprints(later))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, ">f8"])
def test_operators_do_not_depend_on_how_values_are_stored(dtype):
    frames = np.random.default_rng(0).integers(0, 256, (4, 30)).astype(float)
    sketcher = Sketcher(5, random_state=0).fit(frames)
    stored = sketcher.transform(np.asfortranarray(frames, dtype))
    assert fingerprints(stored) == fingerprints(sketcher.transform(frames))
    assert stored.Y.dtype == (np.float64 if dtype == ">f8" else np.float32)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", ["AltGDminLPS", "LSLinBaseline"])
def test_pipeline_classifies_unseen_frames(name, operator):
    p = make_problem(200, 1, 100, rank=2, random_state=0)
    labels = p.coefficients[:, 0] > 0
    sketcher = Sketcher(50, operator=operator, random_state=0)
    pipeline = make_pipeline(sketcher, getattr(lrsccs, name)(), LogisticRegression())
    pipeline = pickle.loads(pickle.dumps(clone(pipeline).fit(p.X[:150], labels[:150])))
    assert pipeline.score(p.X[150:], labels[150:]) > 0.9


@pytest.mark.parametrize(
    ("sketcher", "X", "message"),
    [
        (Sketcher(0), FRAMES, "n_measurements"),
        (Sketcher(1.5), FRAMES, "n_measurements"),
        (Sketcher(operator="radon"), FRAMES, "operator"),
        (Sketcher(49, operator="fourier"), FRAMES, "only 48 Fourier"),
        (Sketcher(operator="fourier"), np.ones((2,) * 5), "1 to 3 axes"),
        (Sketcher(), np.where(FRAMES > 2, np.nan, FRAMES), "NaN"),
    ],
)
def test_bad_input(sketcher, X, message):
    with pytest.raises(ValueError, match=message):
        sketcher.fit(X)


def test_other_frames_than_in_fit():
    sketcher = Sketcher(random_state=0).fit(FRAMES)
    with pytest.raises(ValueError, match="same order"):
        sketcher.transform(FRAMES.transpose(0, 2, 1))
    with pytest.raises(TypeError, match="measured already"):
        sketcher.transform(sketcher.transform(FRAMES))


def test_the_output_of_a_subclass_is_never_a_data_frame():
    class Mine(Sketcher): ...

    with config_context(transform_output="pandas"):
        assert isinstance(Mine().fit_transform(FRAMES), lrsccs.Measurements)


class OnlyY(Sketcher):
    """Returns an array, so that the checks which compare results can run."""

    def transform(self, X):
        return super().transform(X).Y


def expected_failures(estimator):
    failures = {"check_complex_data": "complex input is supported"}
    if not isinstance(estimator, OnlyY):
        for name in (
            "check_estimators_pickle",
            "check_fit_idempotent",
            "check_methods_sample_order_invariance",
            "check_methods_subset_invariance",
            "check_pipeline_consistency",
            "check_transformer_data_not_an_array",
            "check_transformer_general",
        ):
            failures[name] = "it compares results as arrays, not Measurements; OnlyY passes this"
    return failures


@parametrize_with_checks(
    [Sketcher(), OnlyY(), OnlyY(operator="fourier")], expected_failed_checks=expected_failures
)
def test_scikit_learn(estimator, check):
    check(estimator)
