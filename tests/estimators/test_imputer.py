import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from lrsccs import AltGDminImputer, RecoveryWarning

NOISE = 0.05


def table(seed=0):
    rng = np.random.default_rng(seed)
    truth = 30 + rng.normal(size=(400, 2)) @ rng.uniform(0.5, 2, (2, 10)) * rng.choice([-1, 1], 10)
    return truth, truth + rng.normal(0, NOISE, truth.shape), rng


@parametrize_with_checks([AltGDminImputer(), AltGDminImputer(replace_outliers=True)])
@pytest.mark.filterwarnings("ignore:The fit leaves .* too few:lrsccs.RecoveryWarning")
def test_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_holes_change_unless_outliers_are_replaced(dtype):
    truth, X, rng = table()
    X[rng.random(X.shape) < 0.1] = np.nan
    X[3, 4] = 99
    X, holes = X.astype(dtype), np.isnan(X)
    given = X.copy()
    filled = AltGDminImputer().fit_transform(X)
    assert_array_equal(X, given)
    assert filled.dtype == dtype
    assert_array_equal(filled[~holes], X[~holes])
    assert np.std((filled - truth)[holes]) < NOISE
    cleaner = AltGDminImputer(replace_outliers=True).fit(X)
    assert_array_equal(np.argwhere(cleaner.outlier_mask(X)), [[3, 4]])
    assert_array_equal(np.argwhere(cleaner.transform(X) != filled), [[3, 4]])
    assert cleaner.transform(X)[3, 4] == pytest.approx(truth[3, 4], abs=3 * NOISE)


def test_a_data_frame_keeps_its_labels():
    truth, X, _ = table()
    frame = pd.DataFrame(X, [f"day {k}" for k in range(400)], list("abcdefghij"))
    frame = frame.astype({"b": "Float64"})
    frame.loc["day 7", "b"] = pd.NA
    imputer = pickle.loads(pickle.dumps(AltGDminImputer().fit(frame)))
    for method in (imputer.transform, imputer.cell_scores, imputer.outlier_mask):
        assert method(frame).index.equals(frame.index)
        assert method(frame).columns.equals(frame.columns)
    assert imputer.row_scores(frame).index.equals(frame.index)
    assert imputer.transform(frame).loc["day 7", "b"] == pytest.approx(truth[7, 1], abs=3 * NOISE)
    assert list(imputer.get_feature_names_out()) == list(frame)
    with pytest.raises(ValueError, match="same order"):
        imputer.transform(frame[frame.columns[::-1]])


@pytest.mark.parametrize("column", [["x"] * 400, pd.date_range("2020", periods=400)])
def test_a_column_that_holds_no_numbers_is_named(column):
    frame = pd.DataFrame(table()[1], columns=list("abcdefghij")).assign(when=column)
    with pytest.raises(ValueError, match=r"'when' does not hold numbers.*select_dtypes"):
        AltGDminImputer().fit(frame)


def test_scores_are_in_standard_deviations():
    truth, X, _ = table()
    imputer = AltGDminImputer().fit(X[:300])
    new = X[300:].copy()
    assert np.mean(imputer.cell_scores(new) ** 2) == pytest.approx(1, abs=0.2)
    assert np.mean(imputer.row_scores(new) ** 2) == pytest.approx(1, abs=0.2)
    new[0, 0] += 40 * NOISE
    new[1] = 30 + 12 * (truth[np.abs(truth - 30).sum(axis=1).argmax()] - 30)
    new[2, 2] = np.nan
    cells, rows = imputer.cell_scores(new), imputer.row_scores(new)
    assert 25 < cells[0, 0] < 45
    assert cells[2, 2] == 0
    assert set(np.argsort(rows)[-2:]) == {0, 1}


def test_an_empty_row_gets_the_mean_and_an_empty_column_a_warning():
    truth, X, _ = table()
    X[5] = np.nan
    imputer = AltGDminImputer().fit(X)
    for found in (imputer.transform(X)[5], imputer.transform(X[5:6])[0]):
        assert_allclose(found, truth.mean(axis=0), atol=0.05)
    X[:, 2] = np.nan
    with pytest.warns(RecoveryWarning, match="1 of the 10 entries"):
        AltGDminImputer().fit(X)
