"""Integer and categorical inputs."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import NonlinearConstraint
from sklearn.model_selection import GridSearchCV
from support import REFINEMENTS, fit

from skhpgsg import (
    CachedFunction,
    Categorical,
    Discrete,
    EvaluationError,
    HPSparseGridInterpolator,
    HPSparseGridRegressor,
    ValidationOnly,
)

STIFFNESS = {"steel": 2.0, "oak": 0.5, "glass": 1.2}
BOUNDS = {
    "material": Categorical(list(STIFFNESS), weights=[2, 1, 1]),
    "count": range(1, 5),
    "load": (0, 1),
}
TABLE = pd.DataFrame(
    itertools.product(STIFFNESS, range(1, 5), np.linspace(0.01, 0.99, 9)), columns=list(BOUNDS)
)


def beam(material, count, load):
    assert type(count) is int
    return STIFFNESS[material] * count + load**2


TRUE = np.array([beam(**row) for row in TABLE.to_dict("records")])


@pytest.fixture(scope="module", params=[None, "smooth"])
def model(request):
    return pickle.loads(pickle.dumps(fit(beam, BOUNDS, 90, branches=request.param)))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_any_table_gives_the_same_answers(model):
    values, deviations = model.predict(TABLE, return_std=True)
    assert_allclose(values, TRUE, atol=1e-3)
    assert (deviations < 0.01).all()
    polars = pl.DataFrame(TABLE.to_dict("list"))
    for X in (TABLE.astype({"material": "category"}), polars, TABLE.to_numpy(), polars.rows()):
        assert_array_equal(model.predict(X), values)
    expected = np.column_stack([0 * TRUE, 0 * TRUE, 2 * TABLE["load"]])
    assert_allclose(model.gradient(TABLE), expected, atol=0.01)
    assert not model.gradient(TABLE)[:, :2].any()
    assert_array_equal([beam(*row) for row in model.X_train_], model.y_train_)


def test_statistics_sum_over_the_levels_with_their_weights(model):
    stiffness, counts = np.array([2, 2, 0.5, 1.2]), np.arange(1, 5)
    products = np.outer(stiffness, counts)
    variance = products.var() + 4 / 45
    assert model.mean() == pytest.approx(products.mean() + 1 / 3, rel=1e-4)
    assert model.variance() == pytest.approx(variance, rel=1e-3)
    first = [products.mean(axis=1).var(), products.mean(axis=0).var(), 4 / 45]
    assert_allclose(model.sobol_indices().first_order, np.divide(first, variance), atol=2e-3)
    assert model.probability(above=7.5) == pytest.approx(1 / 8, abs=1e-4)
    assert model.integrate() == pytest.approx(3.7 * 10 + 12 / 3, rel=1e-4)
    only = {"material": Categorical(["oak"]), "count": stats.randint(1, 3)}
    assert model.mean(only) == pytest.approx(0.75 + 1 / 3, rel=1e-3)


def test_an_unknown_level_is_named_with_the_known_ones(model):
    X = pd.DataFrame({"material": ["oak", "tin", "oak"], "count": [1, 1, 2.4], "load": 0.5})
    with pytest.raises(ValueError, match=r"row 1.*'tin'.*'steel', 'oak', 'glass'"):
        model.predict(X)
    with pytest.raises(ValueError, match=r"2\.4.*1, 2, 3, 4"):
        model.predict(X[2:])
    lenient = pickle.loads(pickle.dumps(model)).set_params(out_of_bounds="nan")
    assert_allclose(lenient.predict(X), [0.75, np.nan, np.nan], atol=1e-3)


@given(
    st.lists(st.integers(1, 11), min_size=1, max_size=3),
    st.sampled_from(REFINEMENTS),
    st.integers(0, 99),
)
def test_a_finite_box_is_called_once_at_each_point_and_then_exact(sizes, refinement, seed):
    table, calls = np.random.default_rng(seed).normal(size=sizes), []

    def f(x):
        calls.append(tuple(x))
        return table[tuple(x)]

    bounds = [(Discrete, Categorical)[axis % 2](range(n)) for axis, n in enumerate(sizes)]
    model = fit(f, bounds, 2000, refinement=refinement, vectorized=False)
    points = list(np.ndindex(*sizes))
    assert sorted(calls) == points and model.n_evals_ == len(points)
    assert_allclose(model.predict(points), table.ravel(), atol=1e-12)


def test_a_finite_box_ends_a_fit_with_branches():
    model = fit(lambda x: x[0] * len(x[1]), [range(5), ["a", "bb", "ccc"]], 100, branches="auto")
    assert model.n_evals_ == 15 and model.converged_ and model.predict([[4, "ccc"]]) == 12


@pytest.mark.parametrize(
    ("entry", "values", "mean"),
    [
        ([50, 80, 65.5], [50, 65.5, 80], 195.5 / 3),
        (stats.binom(3, 0.25), [0, 1, 2, 3], 0.75),
        (stats.Binomial(n=3, p=0.25), [0, 1, 2, 3], 0.75),
        (stats.poisson(0.01), [0, 1, 2, 3], 0.01),
        (stats.rv_discrete(values=([2, 7], [0.8, 0.2])), [2, 7], 3),
        (Discrete(np.array([3, 1]), weights=[1, 3]), [1, 3], 1.5),
    ],
)
def test_other_ways_to_give_levels(entry, values, mean):
    model = fit(lambda x: x[0], [entry], 20)
    assert model.X_train_[:, 0].tolist() == values and model.mean() == pytest.approx(mean, 1e-6)


def test_a_range_of_two_stays_an_interval():
    with pytest.warns(match=r"read as the interval \(1, 2\).*Discrete\(range\(1, 3\)\)"):
        assert fit(lambda x: x[0], [range(1, 3)], 9).predict([[1.5]]) == 1.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: range(10**12), "1 to 1,000 values"),
        (lambda: stats.poisson(1e9), "at most 1,000"),
        (lambda: Discrete([]), "1 to 1,000 values"),
        (lambda: Discrete(["a", "b"]), "use Categorical"),
        (lambda: Categorical("abc"), "list of values"),
        (lambda: ["a", "b", "a"], "distinct"),
        (lambda: Discrete([1, 2], weights=[1]), "weights must"),
    ],
)
def test_bad_levels_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda x: 1 / 0, [make()], 9)


def test_a_campaign_with_known_rows_gives_the_result_of_fit():
    known, settings = (TABLE[::13], TRUE[::13]), {"max_evals": 40, "w_max": 0}
    told = HPSparseGridInterpolator(**settings).start(BOUNDS, known=known)
    while len(X := told.ask(9)):
        told = pickle.loads(pickle.dumps(told.tell(X, [beam(*x) for x in X])))
    fitted = HPSparseGridInterpolator(**settings).fit(beam, BOUNDS, known=known)
    assert_array_equal(told.predict(TABLE), fitted.predict(TABLE))


def test_stored_values_go_by_label_whatever_the_other_levels(tmp_path):
    calls = []

    def f(material, load):
        calls.append((material, load))
        return STIFFNESS[material] + load

    cached = CachedFunction(f, tmp_path / "cache", name="f", verify=False)
    fit(cached, {"material": ["steel", "oak"], "load": (0, 1)}, 20)
    model = fit(cached, {"material": ["glass", "oak", "steel"], "load": (0, 1)}, 30)
    assert len(set(calls)) == len(calls) < 50
    X = pd.DataFrame({"material": list(STIFFNESS), "load": 0.25})
    assert_allclose(model.predict(X), [2.25, 0.75, 1.45])
    assert cached(material="oak", load=0.5) == 1 and len(set(calls)) == len(calls)


@pytest.mark.slow
def test_workers_a_search_and_a_constraint_get_the_labels():
    no_heavy_glass = NonlinearConstraint(lambda x: x[2] * (x[0] == "glass"), -np.inf, 0.5)
    rows = (TABLE["material"] != "glass") | (TABLE["load"] < 0.5)
    estimator = HPSparseGridInterpolator(max_evals=50, w_max=0, n_jobs=2)
    search = GridSearchCV(estimator, {"branches": ["smooth"]}, cv=ValidationOnly())
    search.fit(TABLE[rows], TRUE[rows], f=beam, bounds=BOUNDS, constraints=no_heavy_glass)
    X = search.best_estimator_.X_train_
    assert search.best_score_ > 0.999 and X[X[:, 0] == "glass", 2].max() <= 0.5


def test_a_plain_grid_finds_the_ordered_level_that_is_unlike_its_neighbours():
    def f(x):
        return np.sin(9 * x[1]) + 0.1 * x[0] + 2 * (x[0] == 7)

    model = HPSparseGridInterpolator(max_evals=80, w_max=0, vectorized=False)
    model.fit(f, [range(13), (0, 1)])
    assert set(model.X_train_[model.X_train_[:, 1] == 0.5, 0]) == set(range(13))
    assert np.diff(model.predict([[6, 0.2], [7, 0.2]])) == pytest.approx(2.1, abs=0.05)


def test_a_failure_names_a_whole_number_as_such():
    with pytest.raises(EvaluationError, match=r"x = \[\d, 0\.5\]"):
        HPSparseGridInterpolator(max_evals=9).fit(lambda x: np.nan, [range(5), (0, 1)])


def test_two_truth_values_are_an_interval_with_a_warning():
    with pytest.warns(match=r"interval \(0, 1\).*Categorical\(\[False, True\]\)"):
        fit(lambda x: x[0] + x[1], [[False, True], (0, 1)], 5)


def test_a_dict_of_one_point_is_refused_with_the_remedy(model):
    with pytest.raises(ValueError, match=r"DataFrame\(\[X\]\)"):
        model.predict({"a": 1})


def offset_by_fluid(a, stages, fluid):
    return a + stages + {"air": 0, "oil": 10, "water": 20}[fluid]


def with_fluids(*fluids):
    return {"a": (0, 1), "stages": Discrete([2, 4]), "fluid": list(fluids)}


def assert_lists_true_rows(model):
    assert_allclose(model.y_train_, [offset_by_fluid(*x) for x in model.X_train_])


def test_rows_on_no_level_keep_their_labels_and_draw_a_warning():
    old = np.array([[0.1, 2, "oil"], [0.2, 4, "water"], [0.3, 3, "air"]], dtype=object)
    known = old, [offset_by_fluid(*x) for x in old]
    with pytest.warns(UserWarning) as caught:
        model = fit(offset_by_fluid, with_fluids("air", "oil"), 12)
        model.tell(*known, asked=False)
        assert_lists_true_rows(model)
        model.fit(offset_by_fluid, with_fluids("air", "oil"), known=known)
    messages = [str(each.message) for each in caught]
    assert sum("'fluid' that is none of its levels: 'water'" in each for each in messages) == 2
    assert sum("'stages' that is none of its levels: 3.0" in each for each in messages) == 2
    assert_lists_true_rows(model)
    assert "water" in model.X_train_[:, 2]


def test_values_paid_for_a_dropped_level_keep_its_label(monkeypatch):
    model = fit(offset_by_fluid, with_fluids("air", "oil", "water"), 12, warm_start=True)
    model.set_params(max_evals=20).fit(offset_by_fluid, with_fluids("air", "oil"))
    dump = pickle.dumps(model)
    monkeypatch.setattr("skhpgsg._core.levels._LABELS_BY_CODE", {})  # as in a new process
    model = pickle.loads(dump)
    assert_lists_true_rows(model)
    assert "water" in model.X_train_[:, 2]


def test_two_slips_with_names_get_their_remedies():
    bounds, by_name = with_fluids("air", "oil"), NonlinearConstraint(lambda x: x["a"], 0, 0.5)
    with pytest.raises(IndexError, match=r"NonlinearConstraint\. Its function gets one point"):
        HPSparseGridInterpolator().fit(offset_by_fluid, bounds, constraints=by_name)
    with pytest.raises(ValueError, match="for one point"):
        fit(offset_by_fluid, bounds, 12).predict(pd.Series({"a": 0, "stages": 2, "fluid": "air"}))


@pytest.mark.parametrize("levels", [[1, 2, 3, 4, 9999], [1e-9, 1e-6, 1e-3, 1]])
def test_branches_tell_levels_apart_that_crowd_together(levels):
    def f(X):
        return np.log(X[:, 0]) * np.sin(1 + X[:, 1])

    X = np.array(list(itertools.product(levels, np.linspace(0, 1, 9))))
    model = fit(f, [Discrete(levels), (0, 1)], 30, branches="smooth")
    assert_allclose(model.predict(X), f(X), atol=0.02)


@pytest.mark.parametrize("none", [None, "None"])
def test_a_label_that_pandas_has_turned_into_nan_is_recognised(none):
    bounds = {"load": (0, 1), "filter": Categorical([none, "fine"])}
    model = fit(lambda load, filter: load * (2 if filter == "fine" else 1), bounds, 20)
    X = pd.DataFrame({"load": [0.5, 0.5], "filter": [np.nan, "fine"]})
    assert_allclose(model.predict(X), [0.5, 1])


@given(st.integers(1, 1000))
def test_ordered_levels_lie_on_knots_whose_parents_are_levels_too(count):
    levels = Discrete(range(count))._levels()
    positions = levels.positions
    assert len(positions) == count and (np.diff(positions) > 0).all()
    for depth in range(2, levels.depth + 1):
        step = 2.0 ** (1 - depth)
        finest = positions[positions / step % 2 == 1]
        assert np.isin([finest - step, finest + step], positions).all()
    assert (positions * 2 ** max(levels.depth - 1, 0) % 1 == 0).all()


@pytest.mark.parametrize("count", [12, 50, 100, 200, 365, 1000])
def test_a_count_costs_about_what_an_interval_does(count):
    def f(X):
        share = X[:, 0] / (count - 1)
        return np.exp(share * X[:, 1]) + np.sin(2 * share + X[:, 2])

    bounds, rng = [Discrete(range(count)), (0, 1), (0, 1)], np.random.default_rng(0)
    grid, plain = (
        HPSparseGridInterpolator(vectorized=True).fit(f, [first, *bounds[1:]])
        for first in (bounds[0], (0, count - 1))
    )
    X = np.column_stack([rng.integers(0, count, 500), rng.random((500, 2))])
    assert grid.n_evals_ < 2 * plain.n_evals_
    assert_allclose(grid.predict(X), f(X), atol=0.01)

    line = HPSparseGridRegressor().fit(X[:15], X[:15] @ [1, 2, 3], bounds=bounds)
    assert_allclose(line.predict(X), X @ [1, 2, 3], atol=1e-4 * count)
