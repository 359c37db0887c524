"""Names of inputs and outputs, labelled bounds, and rows that contradict a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import ParameterGrid
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import REFINEMENTS, cube, fit, uniform

from skhpgsg import CachedFunction, HPSparseGridInterpolator, HPSparseGridRegressor
from skhpgsg.problems import f1

pytestmark = pytest.mark.filterwarnings("error", "ignore:Refinement stopped short")

BOUNDS = {"length": (0, 1), "load": (5, 9)}
ROWS = pd.DataFrame(uniform(list(BOUNDS.values()), 60), columns=list(BOUNDS))
TABLE = pd.DataFrame(BOUNDS, index=["low", "high"])


def beam(load, length, density=2.0):
    return {"stress": load * length, "mass": density * length}


def test_inputs_and_outputs_go_by_name():
    model = pickle.loads(pickle.dumps(fit(beam, BOUNDS, 40)))
    truth = pd.DataFrame(beam(**ROWS))
    assert model.output_names_.tolist() == ["stress", "mass"]
    assert_allclose(model.predict(ROWS), truth)
    assert model.score(ROWS, truth[["mass", "stress"]]) == pytest.approx(1)
    assert not hasattr(model.fit(f1, cube(2)), "output_names_")


def test_a_labelled_y_names_and_orders_the_outputs():
    X, y = ROWS[["load", "length"]], pd.DataFrame(beam(**ROWS))[["mass", "stress"]]
    for model in (
        HPSparseGridInterpolator().fit(X, y, f=beam, bounds=BOUNDS),
        HPSparseGridRegressor().fit(X, y),
    ):
        assert model.output_names_.tolist() == ["mass", "stress"]
        assert_allclose(model.predict(X), y, atol=1e-3)


def test_tell_goes_by_label():
    model = HPSparseGridInterpolator(max_evals=40, w_max=0).start(BOUNDS)
    while len(X := pd.DataFrame(model.ask(3), columns=list(BOUNDS))):
        first = dict(X.iloc[0, ::-1])
        model.tell(first, beam(**first))
        model = pickle.loads(pickle.dumps(model))
        model.tell(X.iloc[:, ::-1], pd.DataFrame(beam(**X)).iloc[:, ::-1])
    assert model.output_names_.tolist() == ["stress", "mass"]
    assert_allclose(model.predict(ROWS), pd.DataFrame(beam(**ROWS)))


def test_a_told_series_may_be_indexed_by_job():
    model = HPSparseGridInterpolator(max_evals=20, w_max=0).start(BOUNDS)
    while len(X := model.ask(2)):
        model.tell(X, pd.Series(X.prod(axis=1), index=[f"job at {x}" for x in X]))
    assert_allclose(model.predict(ROWS), ROWS.prod(axis=1))


@pytest.mark.parametrize(
    "bounds",
    [
        TABLE, TABLE.T, TABLE[::-1], TABLE.T[["high", "low"]], TABLE.describe(), pd.Series(BOUNDS),
        TABLE.set_axis(["Lower bound", "Upper bound"]), TABLE.T.reset_index(), TABLE.to_dict(),
        TABLE.T.set_axis([0, 1], axis=1), TABLE.T.assign(unit=["m", "kN"]), TABLE[::-1].to_dict(),
    ],
)  # fmt: skip
def test_labelled_bounds_are_read_either_way_round(bounds):
    model = fit(np.sum, bounds, 5)
    assert model.feature_names_in_.tolist() == list(BOUNDS)
    assert_array_equal(model.bounds_, list(BOUNDS.values()))


def test_tables_of_bounds_whose_labels_do_not_say():
    named_rows = pd.DataFrame([(0, 1), (2, 3)], index=["p", "q"], columns=["x0", "x1"])
    for table in (pd.DataFrame({"l": [0, 2], "u": [1, 3]}), named_rows):
        with pytest.warns(UserWarning, match="ambiguous"):
            assert_array_equal(fit(np.sum, table, 5).bounds_, [(0, 1), (2, 3)])
    assert_array_equal(fit(beam, pd.DataFrame(BOUNDS), 5).bounds_, [(0, 1), (5, 9)])
    assert_array_equal(fit(np.sum, pd.DataFrame([(0, 1), (5, 9)]), 5).bounds_, [(0, 1), (5, 9)])
    three = pd.DataFrame(BOUNDS | {"age": (2, 3)})
    assert_array_equal(fit(np.sum, three, 9).bounds_, three.T)


def test_the_labels_of_a_table_of_bounds_refuse_no_frame():
    model = pickle.loads(pickle.dumps(fit(lambda x: x[0] + 2 * x[1], TABLE.T, 9)))
    truth = ROWS["length"] + 2 * ROWS["load"]
    for X in (ROWS, ROWS.to_numpy(), ROWS[["load", "length"]]):
        assert_allclose(model.predict(X), truth)
    with pytest.warns(UserWarning, match="go by position"):
        assert_allclose(model.predict(ROWS.set_axis(["p", "q"], axis=1)), truth)
    with pytest.raises(ValueError, match="1 features"):
        model.predict(ROWS[["load"]])
    for labels in (["load", "load"], ["length", "force"]):
        with pytest.warns(UserWarning, match="go by position"):
            model.fit(ROWS, f=np.sum, bounds=TABLE.T.set_axis(labels))
        assert_array_equal(model.bounds_, TABLE.T)


def test_series_of_distributions_and_breakpoints_go_by_name():
    model = fit(beam, BOUNDS, 40, breakpoints=pd.Series({"load": 6.0, "length": 0.25}))
    assert model.breakpoints_ == [0.25, 6]
    given = pd.Series({"load": stats.uniform(5, 1), "length": None})
    assert_allclose(model.mean(given), [2.75, 1])


@pytest.mark.parametrize("f", [lambda x: 1 / 0, lambda length, load=None: 1 / 0])
@pytest.mark.parametrize("bounds", [BOUNDS, TABLE, TABLE.T, pd.Series(BOUNDS)])
def test_another_order_of_columns_is_flagged_before_any_call(f, bounds):
    with pytest.raises(UserWarning, match="another order than bounds"):
        HPSparseGridInterpolator().fit(ROWS[["load", "length"]], f=f, bounds=bounds)


def test_y_confirms_a_wrong_order_of_columns_and_the_remedy_mends_it():
    X, y = ROWS[["load", "length"]], ROWS["length"] + 2 * ROWS["load"]
    model, given = HPSparseGridInterpolator(), {"f": lambda x: x[0] + 2 * x[1], "bounds": BOUNDS}
    with pytest.warns(UserWarning, match=r"pass X\[\['length', 'load'\]\]") as caught:
        model.fit(X, y, **given)
    assert "likely cause is the order of the columns" in str(caught[1].message)
    X = X[["length", "load"]]
    assert_allclose(model.fit(X, y, **given).predict(X), y)


def test_labelled_thresholds_in_another_order_are_flagged():
    w_max = pd.Series({"mass": 0.1, "stress": 0.01})
    with pytest.warns(UserWarning, match=r"Give w_max\[\['stress', 'mass'\]\]"):
        HPSparseGridInterpolator(w_max=w_max).fit(beam, BOUNDS)
    assert HPSparseGridInterpolator(w_max=w_max[::-1]).fit(beam, BOUNDS).converged_


def test_warnings_point_at_the_users_line(tmp_path):
    def fit_in_a_pipeline(f):
        model = HPSparseGridInterpolator(max_evals=20, w_max=0)
        cached = CachedFunction(f, tmp_path / "values.db")
        with sklearn.config_context(enable_metadata_routing=True):
            return make_pipeline(model).fit(ROWS, f=cached, bounds=BOUNDS)[-1]

    fit_in_a_pipeline(lambda x: x[0])
    with pytest.warns(Warning, match="under another key|beyond the range") as caught:
        fit_in_a_pipeline(lambda x: 1e170 * x[0]).variance()
    assert [each.filename for each in caught] == [__file__] * 2


def plane(X):
    return 1 + X[:, 0] + X[:, 1]


@pytest.mark.parametrize("estimator", [HPSparseGridInterpolator, HPSparseGridRegressor])
@pytest.mark.parametrize(
    ("wrap", "bounds", "message"),
    [
        (lambda model: make_pipeline(StandardScaler(), model), [(5, 9)] * 2, "scaler"),
        (lambda model: make_pipeline(StandardScaler(), model), [(-3, 9)] * 2, "scaler"),
        (
            lambda model: TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp),
            [(5, 9)] * 2,
            "TransformedTargetRegressor",
        ),
    ],
)
def test_a_wrapper_that_changes_the_units_is_named(estimator, wrap, bounds, message):
    X = uniform([(5, 9)] * 2, 50)
    with sklearn.config_context(enable_metadata_routing=True), pytest.warns(match=message):
        wrap(estimator()).fit(X, plane(X), f=plane, bounds=bounds)


@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_y_in_other_units_or_of_another_shape_is_flagged(refinement):
    X, model = uniform(cube(2), 50), HPSparseGridInterpolator(refinement=refinement)
    with pytest.warns(match="y contradicts f"):
        model.fit(X, 273 + f1(X), f=f1, bounds=cube(2))
    with pytest.warns(match="y contradicts f"):
        HPSparseGridInterpolator().fit(X, 1.05 * f1(X), f=f1, bounds=cube(2))
    with pytest.warns(match="MultiOutputRegressor"):
        MultiOutputRegressor(model).fit(X, X, f=lambda X: X[:, :], bounds=cube(2))


@pytest.mark.parametrize(
    "f", [f1, lambda X: np.prod(X - 0.5, axis=1), lambda X: 1 + np.sin(2 * np.pi * X[:, 0]) ** 2]
)
def test_an_honest_search_over_poor_settings_stays_quiet(f):
    X = uniform(cube(3), 80)
    y = f(X) + np.random.default_rng(1).normal(0, 0.1 * f(X).std(), 80)
    poor = {"refinement": REFINEMENTS, "max_evals": [1, 7, 30, 200], "q_max": [1, 25]}
    for settings in ParameterGrid(poor | {"w_max": ["auto", 10]}):
        model = HPSparseGridInterpolator(**settings).fit(X, y, f=f, bounds=cube(3))
        assert model.n_evals_ <= settings["max_evals"]


def test_an_output_can_be_named_by_a_label_that_is_no_text():
    days = pd.date_range("2020", periods=2)
    model = HPSparseGridInterpolator(max_evals=9, w_max=0, vectorized=False)
    model.fit(lambda x: pd.Series([x[0], 2 * x[0]], days), [(0, 1)])
    assert model.probability(above={days[1]: 0.5})[1] == pytest.approx(0.75, abs=0.01)
