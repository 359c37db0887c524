"""Earlier runs: known rows, and warm starts on other bounds."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from support import Recorder, assert_same_model, cube, fit, uniform

from skhpgsg import HPSparseGridInterpolator, HPSparseGridRegressor
from skhpgsg._core.history import EARLIER, KNOWN
from skhpgsg.problems import f1

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*earlier runs lie off the grid")


def spending(calls, **parameters):
    return HPSparseGridInterpolator(max_evals=calls, w_max=0, **parameters)


def offered(model, margin=0.0):
    """The rows from outside this fit that its learners get."""
    history = model._run.loop.problem.history
    rows = np.isin(history.origins, [KNOWN, EARLIER]) & history.worked
    rows &= history.axes.holds(history.given, margin)
    return history.points[rows], history.values[rows]


def test_known_rows_are_free_and_not_asked_for_again():
    earlier, f = fit(f1, cube(2), 100), Recorder(f1)
    model = spending(50).fit(f, cube(2), known=(earlier.knots_, earlier.values_))
    assert model.n_evals_ == len(f.points) == model.history_["n_evals"][-1] == 50
    assert len(model.knots_) > 75
    assert not (f.points[:, None] == earlier.knots_).all(axis=2).any()


def test_known_rows_may_be_all_that_a_fit_needs():
    f, model = Recorder(f1), HPSparseGridInterpolator(refinement="levelwise")
    knots = model.fit(f, cube(2)).knots_
    known = f.points, f1(f.points)
    assert model.fit(lambda x: 1 / 0, cube(2), known=known).n_evals_ == 0
    assert_array_equal(model.knots_, knots)
    assert len(model.start(cube(2), known=known).ask()) == 0 and model.converged_


def test_a_model_gets_the_good_rows_sorted_and_in_its_own_coordinates():
    X = pd.DataFrame(
        {"b": [0.5, 0.2, 0.5, 0.3, 1.05, 2], "a": [1e-2, 1e-3, 1e-2, 1, 1, 1], "id": 7}
    )
    y = [10, 100, 10, np.nan, 1, 1]
    bounds = {"a": stats.loguniform(1e-4, 1), "b": (0, 1)}
    model = spending(30, output_scale="log", on_error="skip").start(bounds, known=(X, y))
    points, values = offered(pickle.loads(pickle.dumps(model)))
    assert_allclose(points, [[np.log(1e-3), 0.2], [np.log(1e-2), 0.5]])
    assert_allclose(values, np.log([[100], [10]]))
    assert offered(model, margin=0.1)[0][2:].tolist() == [[0, 1.05]]


def test_known_outputs_go_by_label():
    X = np.array([[0.0], [0.5], [0.3]])
    known = X, pd.DataFrame({"b": -X[:, 0], "a": X[:, 0]})
    model = spending(9).fit(lambda x: {"a": x[0], "b": -x[0]}, cube(1), known=known)
    assert dict(zip(model.output_names_, model.predict([[0.25]])[0], strict=True)) == pytest.approx(
        {"a": 0.25, "b": -0.25}
    )


def test_known_columns_that_f_does_not_have_lose_no_call():
    def f(x):
        return {"a": x[0], "b": -x[0]}

    X = np.array([[0.0], [0.3]])
    with pytest.warns(match=r"known has the columns \['minus', 'a'\].*taken for \['b', 'a'\]"):
        model = spending(9).fit(
            f, cube(1), known=(X, pd.DataFrame({"minus": [0, -0.3], "a": [0, 0.3]}))
        )
    assert model.output_names_.tolist() == ["b", "a"]
    assert_allclose(model.predict([[0.1]]), [[-0.1, 0.1]])

    model, f = spending(9, warm_start=True), Recorder(f)
    with pytest.raises(ValueError, match=r"known has 1 value.*f has 2"):
        model.set_params(vectorized=False).fit(f, cube(1), known=(X, pd.DataFrame({"a": X[:, 0]})))
    assert len(f.points) == 1
    assert model.fit(f, cube(1), known=([], [])).n_evals_ == len(f.points) == 9


def test_campaigns_and_warm_starts_with_known_rows_give_the_result_of_fit():
    X = uniform(cube(2), 40)
    model = spending(60, warm_start=True).start(cube(2), known=(X[::-1], f1(X[::-1])))
    while len(asked := model.ask(5)):
        model = pickle.loads(pickle.dumps(model.tell(asked, f1(asked))))
    assert_same_model(model, spending(60).fit(f1, cube(2), known=(X, f1(X))))
    f = Recorder(f1)
    model.set_params(max_evals=120).fit(f, cube(2))
    assert len(f.points) == 60
    assert_array_equal(offered(model.start(cube(2)))[0], np.unique(X, axis=0))


def test_rows_that_contradict_each_other_or_f_are_named():
    X = np.vstack([uniform(cube(2), 30), [0.5, 0.5]])
    y = f1(X)
    with pytest.warns(match=r"contradict each other.*\[3, 31\]"):
        spending(100).fit(f1, cube(2), known=(np.vstack([X, X[3]]), np.append(y, 7)))
    for row in (12, 30):  # the second is a knot
        with pytest.warns(match=f"contradict f .*: rows {row}\\."):
            spending(300).fit(f1, cube(2), known=(X, y + 2 * (np.arange(31) == row)))
    with pytest.warns(match="None of the 31 known rows"):
        spending(10).fit(f1, cube(2), known=(X + 5, y))


@pytest.mark.parametrize("branches", [None, "smooth"])
@pytest.mark.parametrize("fault", ["offset", "units", "columns", "rows"])
def test_a_table_that_is_wrong_as_a_whole_cannot_hide_in_the_error(fault, branches):
    def f(X):
        return np.exp(X[:, 0] * X[:, 1]) + np.sin(2 * X[:, 0])

    X = uniform(cube(2), 40)
    y = {"offset": f(X) + 0.3, "units": 1.5 * f(X), "columns": f(X[:, ::-1]), "rows": f(X[::-1])}
    model = spending(30, branches=branches, warm_start=True, vectorized=True)
    with pytest.warns(match=r"of known contradict f.* rows \[?\d"):
        model.fit(f, cube(2), known=(X, y[fault]))
    assert model.fit(f, cube(2), known=([], [])).score(X, f(X)) > 0.999


def test_a_column_that_a_file_has_rounded_costs_no_output_its_rows():
    def f(X):
        wave = np.sin(4 * X[:, 0]) * np.exp(X[:, 1] * X[:, 2])
        return np.column_stack([1000 * wave, 0.3 * np.cos(3 * X.sum(axis=1))])

    X, new = uniform(cube(3), 150), uniform(cube(3), 500, seed=3)
    model = spending(20, branches="smooth", vectorized=True)
    model.fit(f, cube(3), known=(X, f(X).round(2)))
    errors = np.std(model.predict(new) - f(new), axis=0) / f(new).std(axis=0)
    assert len(model.outliers_) == 0 and (errors < [1e-3, 0.03]).all()


@pytest.mark.parametrize(("f", "n_inputs"), [(f1, 5), (lambda X: X[:, 0] + X[:, 1] > 0.9, 2)])
def test_true_rows_at_kinks_and_jumps_contradict_nothing(f, n_inputs):
    X = uniform(cube(n_inputs), 200)
    assert spending(600).fit(f, cube(n_inputs), known=(X, f(X))).n_evals_ == 600


def test_many_scattered_rows_point_to_branches():
    X = uniform(cube(2), 200)
    with pytest.warns(match='200 earlier runs.*branches="auto"'):
        spending(50).fit(f1, cube(2), known=(X, f1(X)))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (np.ones((5, 3)), "pair"),
        ((np.ones((5, 3)), np.ones(5)), r"known.*shape \(n, 2\)"),
        ((np.ones((5, 2)), np.ones(4)), "known.*each of the 5"),
        (([[0, 0], [np.nan, 0]], [1, 2]), "known.*Row 1"),
        ((pd.DataFrame({"a": [0], "c": [0]}), [1]), "known has the columns"),
        (([[0.1, 0.1]], [[1, 2]]), "known has 2 value.*f has 1"),
        (([[0.1, 0.1], [0.2, 0.2]], [1, -1]), "positive.*row 1 of known"),
    ],
)
def test_bad_known_rows(known, message):
    with pytest.raises(ValueError, match=message):
        spending(20, output_scale="log").fit(f1, {"a": (0, 1), "b": (0, 1)}, known=known)


@pytest.mark.parametrize("routing", [False, True])
def test_known_rows_reach_the_fit_through_a_search_over_a_pipeline(routing):
    earlier = fit(f1, cube(2), 60)
    X, y = earlier.knots_, earlier.values_  # as long as the rows that are scored on
    pipeline = make_pipeline(HPSparseGridRegressor(max_evals=20, w_max=0))
    step = "hpsparsegridregressor__"
    given = {"f": f1, "bounds": cube(2), "known": (X, y)}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(pipeline, {f"{step}p_max": [6]}, cv=2, error_score="raise")
        search.fit(X, y, **{step * (not routing) + key: each for key, each in given.items()})
    assert len(search.best_estimator_[-1].knots_) > 40


def test_a_warm_start_on_other_bounds_keeps_every_value():
    f, narrow = Recorder(f1), [(0, 0.5), (0, 1)]
    model = fit(f, narrow, 100, warm_start=True)
    earlier = np.unique(f.points, axis=0)
    model.set_params(max_evals=130).start(cube(2))
    while len(X := model.ask(7)):
        model = pickle.loads(pickle.dumps(model.tell(X, f(X))))
        assert_array_equal(offered(model)[0], earlier)
    assert model.n_evals_ == len(f.points) == model.history_["n_evals"][-1] == 130
    assert_array_equal(offered(model.set_params(max_evals=160).start(cube(2)))[0], earlier)

    model.fit(f, [(0.4, 0.6), (0, 1)])
    assert model.n_evals_ == 160 and not f.has_repeats
    assert (np.abs(f.points[130:, 0] - 0.5) <= 0.1).all()
    model = pickle.loads(pickle.dumps(model)).set_params(max_evals=161)
    assert len(offered(model.start(cube(2)))[0]) == 160


@pytest.mark.parametrize("output_scale", ["linear", "log"])
def test_old_knots_that_lack_a_new_output_leave_no_holes_in_its_grid(output_scale):
    def f(X):
        return np.column_stack([np.exp(X[:, 0] * X[:, 1]), 2 + np.abs(X[:, 0] - X[:, 1] ** 2)])

    old = f(rows := fit(lambda X: f(X)[:, 0], cube(2), 80).X_train_)
    old[:, 1] = np.nan
    old[np.abs(rows).sum(axis=1).argmin(), 0] *= 50
    with pytest.warns(UserWarning, match="set aside|contradict"):
        model = spending(120, output_scale=output_scale).fit(f, cube(2), known=(rows, old))
    assert_array_equal(model.outliers_, [np.abs(rows).sum(axis=1).argmin()])
    assert_allclose(model.predict(model.knots_), f(model.knots_), atol=1e-9)
    is_called = ~np.isnan(model.y_train_[:, 1])
    assert is_called.sum() == 120 and len(np.unique(model.X_train_, axis=0)) == len(is_called)


@pytest.mark.parametrize("branches", [None, "smooth"])
@pytest.mark.parametrize("second", [(3.1, 4.2), stats.loguniform(0.3, 7)])
def test_rows_that_a_file_has_rounded_are_not_paid_for_again(branches, second):
    def f(X):
        return np.sin(X[:, 0] * X[:, 1] / 2) + np.abs(X[:, 0] - X[:, 1])

    bounds = [(1.1, 16 / 3), second]
    first = fit(f, bounds, 30, branches=branches)
    X, recorder = np.char.mod("%.14g", first.X_train_).astype(float), Recorder(f)
    assert (X != first.X_train_).any()
    spending(15, branches=branches, vectorized=True).fit(
        recorder, bounds, known=(X, first.y_train_)
    )
    assert np.abs(np.vstack(recorder.batches)[:, None] - X).max(axis=2).min() > 1e-10
