"""Categorical columns in a fit of data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from support import basis_1d

from skhpgsg import Categorical, Discrete, HPSparseGridRegressor
from skhpgsg._grid.tree import position_of
from skhpgsg._regression.labels import indicators

GAINS = {"oak": 0.5, "steel": 2.0, "glass": 1.2, "tin": -1.0, "clay": 0.0}


def table(count, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"load": rng.random(count), "kind": rng.choice(list(GAINS), count)})
    return X, X["kind"].map(GAINS).to_numpy(float) * (1 + X["load"].to_numpy())


(X, Y), (NEW, TRUE) = table(200, 0), table(100, 1)


@pytest.mark.parametrize("branches", [None, "smooth"])
def test_text_is_categorical(branches):
    noisy = Y + np.random.default_rng(2).normal(0, 0.05, len(Y))
    model = pickle.loads(pickle.dumps(HPSparseGridRegressor(branches=branches).fit(X, noisy)))
    assert np.std(model.predict(NEW) - TRUE) < 0.03 and 0.04 < model.error_estimate_ < 0.08
    assert model.mean() == pytest.approx(1.5 * X["kind"].map(GAINS).mean(), abs=0.02)
    with pytest.raises(ValueError, match=r"'gold'.*'tin'"):
        model.predict(NEW.assign(kind="gold"))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        (X.astype({"kind": "category"}), "from_dtype"),
        (pl.DataFrame(X.to_dict("list")), "from_dtype"),
        (X, ["kind"]),
        (X.to_numpy(), [1]),
        (X.to_numpy(), [False, True]),
    ],
)
def test_every_way_to_name_the_columns_gives_one_model(rows, wanted):
    model = HPSparseGridRegressor(categorical_features=wanted).fit(rows, Y)
    expected = HPSparseGridRegressor().fit(X, Y).predict(NEW)
    assert_array_equal(model.predict(NEW.to_numpy()), expected)


@pytest.mark.parametrize("dtype", ["category", str, object])
@pytest.mark.filterwarnings("ignore:X has text such as")
def test_numbers_stay_numbers_unless_they_are_listed(dtype):
    rows = X.assign(kind=X["kind"].map(GAINS).astype(dtype))
    between = pd.DataFrame({"load": [0.5], "kind": [1.6]})
    assert_allclose(HPSparseGridRegressor().fit(rows, Y).predict(between), 2.4, atol=0.02)
    with pytest.raises(ValueError, match="unknown value"):
        HPSparseGridRegressor(categorical_features=["kind"]).fit(rows, Y).predict(between)


def test_bounds_may_leave_a_categorical_column_out_or_give_levels():
    model = HPSparseGridRegressor().fit(X, Y, bounds={"load": (0, 1)})
    assert_allclose(model.predict(NEW), TRUE, atol=0.05)
    rows = np.c_[X["load"], X["kind"].map(GAINS)]
    with pytest.raises(ValueError, match="unknown value"):
        HPSparseGridRegressor().fit(rows, Y, bounds=[(0, 1), Discrete([0, 2])])
    assert cross_val_score(HPSparseGridRegressor(), X, Y, cv=2).min() > 0.99


def test_a_missing_label_and_a_wrong_setting_are_refused():
    with pytest.raises(ValueError, match=r"Row 3 .* categorical input 'kind'"):
        HPSparseGridRegressor().fit(X.assign(kind=X["kind"].mask(X.index == 3)), Y)
    with pytest.raises(ValueError, match="categorical_features must be"):
        HPSparseGridRegressor(categorical_features="kind").fit(X, Y)


@pytest.mark.parametrize("columns", [["load"], ["load", "kind"]])
@pytest.mark.parametrize("times", [pd.date_range("2020", periods=200), pd.to_timedelta(range(200))])
def test_a_column_of_times_is_named(columns, times):
    with pytest.raises(TypeError, match="Column 'when' of X holds dates or times"):
        HPSparseGridRegressor().fit(X[columns].assign(when=times), Y)


@pytest.mark.parametrize("form", [pd.DataFrame, np.array])
@pytest.mark.parametrize("times", [pd.date_range("2020", periods=20), pd.to_timedelta(range(20))])
def test_a_table_of_times_alone_draws_a_warning(form, times):
    with pytest.warns(UserWarning, match="dates or times, which are read as counts"):
        HPSparseGridRegressor().fit(form(times.to_numpy()[:, None]), np.arange(20))


@pytest.mark.parametrize(
    ("rows", "values", "notes"),
    [
        (X.astype({"kind": object}).to_numpy(), Y, ["X has text for input 1"]),
        (X.assign(load=X["load"].mask(X.index == 3)), Y, ["no finite value for input 'load': 3."]),
        (X, np.where(X.index == 5, np.inf, Y), ["no finite value for output 0: 5."]),
        (X[["load"]].astype(str).to_numpy(), Y[:-1], []),
        (np.empty((0, 2)), [], []),
    ],
)
def test_a_table_that_cannot_be_read_gets_a_note_on_its_fault(rows, values, notes):
    with pytest.raises(ValueError, match=r"\w") as failure:
        HPSparseGridRegressor().fit(rows, values)
    found = getattr(failure.value, "__notes__", [])
    assert len(found) == len(notes)
    assert all(part in note for part, note in zip(notes, found, strict=True))


def test_text_that_is_read_as_numbers_and_other_objects_are_named():
    with pytest.warns(UserWarning, match="text such as '07' for input 'part'"):
        HPSparseGridRegressor().fit(X[["load"]].assign(part=["07", "90"] * 100), Y)
    with pytest.raises(TypeError, match="Column 'band' of X holds objects such as Interval"):
        HPSparseGridRegressor().fit(X[["load"]].assign(band=pd.cut(X["load"], 3)), Y)


def test_a_dict_of_columns_gets_its_remedy():
    with pytest.raises(TypeError, match=r"DataFrame\(X\)"):
        HPSparseGridRegressor().fit(X.to_dict("list"), Y)
    with pytest.raises(TypeError, match=r"DataFrame\(y\)"):
        HPSparseGridRegressor().fit(X, {"cost": Y})


@pytest.mark.parametrize("n_labels", [80, 40, 16])
def test_labels_that_say_nothing_do_not_hide_the_noise(n_labels):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(80), "run": [f"r{row % n_labels}" for row in range(80)]})
    model = HPSparseGridRegressor().fit(X, X.x + rng.normal(0, 0.3, 80))
    assert model.error_estimate_ == pytest.approx(0.3, rel=0.35)


@given(st.integers(2, 70))
def test_the_pieces_of_an_indicator_are_one_at_its_label_only(count):
    levels = Categorical(range(count))._levels()
    places = levels.positions
    table = [
        sum(
            surplus * (basis_1d(position_of(factor), 1, places) if degree else np.ones(count))
            for factor, degree, surplus in pieces
        )
        for pieces in indicators(3, levels).values()
    ]
    assert_allclose(table, np.eye(count), atol=1e-12)


@given(st.integers(2, 20), st.integers(0, 1000))
def test_one_odd_label_leaves_the_others_alone(count, seed):
    rng = np.random.default_rng(seed)
    rows = np.column_stack([np.arange(60 * count) % count, rng.random(60 * count)])
    y = rows[:, 1] * np.where(rows[:, 0] == seed % count, -2, 1)
    model = HPSparseGridRegressor().fit(rows, y, bounds=[Categorical(range(count)), (0, 1)])
    assert_allclose(model.predict(rows), y, atol=1e-5)


@pytest.mark.parametrize("gap", [np.nan, np.inf])
@pytest.mark.parametrize("labels", [{}, {"kind": ["a", "b"] * 5}])
def test_a_missing_value_is_named_with_its_rows(gap, labels):
    X = pd.DataFrame(labels | {"load": np.arange(10.0), "speed": np.arange(10.0) ** 2})
    y = pd.DataFrame({"flow": X.load, "head": X.speed})
    with pytest.raises(ValueError, match=r"2 row.* for input 'speed': 8, 9. Drop"):
        HPSparseGridRegressor().fit(X.assign(speed=X.speed.mask(X.load > 7, gap)), y)
    with pytest.raises(ValueError, match=r"1 row.* for output 'head': 3. Drop"):
        HPSparseGridRegressor().fit(X, y.assign(head=X.speed.mask(X.load == 3, gap)))
    with pytest.raises(ValueError, match=r"1 row.* for output 0: 3. Drop"):
        HPSparseGridRegressor().fit(X, X.speed.mask(X.load == 3, gap).tolist())
