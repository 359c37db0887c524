"""The C code follows out_of_bounds, at the box, at levels and at constraints."""

import re
from copy import copy

import numpy as np
import pytest
from compiling import Compiled, around, assert_agrees
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import cube, fit

from skhpgsg import Categorical, Discrete, HPSparseGridInterpolator, HPSparseGridRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NOT_FINITE, OUTSIDE_BOX, UNKNOWN_LEVEL, VIOLATES_CONSTRAINT = range(1, 5)
METALS, SIZES, GRADES = ["zinc", "iron", "tin"], [0.1, 0.25, 1, 2, 7], [30, 10, 20]


def following(model, mode):
    return copy(model).set_params(out_of_bounds=mode)


def assert_refuses_alike(model, rows, codes, passed=None):
    compiled, passed = Compiled(model), rows if passed is None else passed
    for answers, found in (compiled.predict(passed), compiled.gradient(passed)):
        assert found.tolist() == codes
        assert np.isnan(answers[found != 0]).all()
    for row, code, value in zip(rows, codes, compiled.predict(passed)[0], strict=True):
        if code:
            with pytest.raises(ValueError):
                model.predict([row])
        else:
            assert value == pytest.approx(model.predict([row]), nan_ok=True)


@pytest.mark.parametrize("mode", ["raise", "clip", "nan"])
def test_the_box_forgives_rounding_only(mode):
    model = fit(lambda X: np.sin(X.sum(axis=1)), cube(2), 30, out_of_bounds=mode)
    rows = [[0, 1], [0.5, 1 + 1e-9], [0.5, 1.001], [-1e300, 0], [np.nan, 9], [0, -np.inf]]
    outside = OUTSIDE_BOX * (mode == "raise")
    assert_refuses_alike(model, rows, [0, 0, outside, outside, NOT_FINITE, NOT_FINITE])


@pytest.fixture(scope="module", params=[None, "smooth"])
def with_levels(request):
    def f(x):
        return np.sin(x[0] + x[2] / 4) + len(x[1]) * x[0] / 9 + (x[1] == "zinc") / 5 + x[3] / 99

    bounds = [(0, 1), Categorical(METALS), Discrete(SIZES), Categorical(GRADES)]
    model = fit(f, bounds, 45, branches=request.param, vectorized=False)
    assert model.predictor_ == ("branches" if request.param else "grid")
    return model


@pytest.mark.parametrize("mode", ["clip", "nan"])
def test_levels(with_levels, mode):
    rng = np.random.default_rng(0)
    columns = [rng.uniform(-0.1, 1.1, 200), rng.integers(3, size=200)]
    columns += [rng.choice([*SIZES, 0.1 + 1e-9, 1.5, 1.6, -3, 9], 200), rng.choice(GRADES, 200)]
    passed = np.column_stack(columns)
    X = [[x, METALS[int(metal)], size, grade] for x, metal, size, grade in passed]
    assert_agrees(following(with_levels, mode), X, passed)


@pytest.mark.parametrize("with_levels", [None], indirect=True)
@pytest.mark.parametrize(
    ("mode", "is_refused"),
    [("raise", [0, 0, 1, 1, 1, 1]), ("clip", [0, 0, 0, 1, 1, 1]), ("nan", [0] * 6)],
)
def test_unknown_levels(with_levels, mode, is_refused):
    passed = [[1, 2, 2, 10], [1, 0, 0.1 + 1e-9, 30], [1, 2, 2 + 1e-9, 10], [1, 2, 2, 11]]
    passed += [[1, 3, 2, 10], [1, 0.5, 2, 10]]
    rows = [[x, dict(enumerate(METALS)).get(metal, "gold"), *rest] for x, metal, *rest in passed]
    codes = [UNKNOWN_LEVEL * each for each in is_refused]
    assert_refuses_alike(following(with_levels, mode), rows, codes, passed)


def test_a_categorical_column_goes_by_the_indices_in_the_header(tmp_path):
    rng = np.random.default_rng(0)
    X = [[rng.random(), METALS[row % 3]] for row in range(45)]
    y = [x + {"zinc": 2, "iron": 0, "tin": 1}[metal] for x, metal in X]
    model = HPSparseGridRegressor(categorical_features=[1], max_knots=10).fit(X, y)
    model.export(tmp_path / "model.c")
    listed = re.findall(r"(\d) = '(\w+)'", (tmp_path / "model.h").read_text())
    indices = {label: int(index) for index, label in listed}
    assert_agrees(model, X, [[x, indices[metal]] for x, metal in X])


@pytest.fixture(scope="module")
def constrained():
    constraints = [
        LinearConstraint([[1, 0.2, 0.05], [1, -1, 0]], [-np.inf, -1.8], [1.3, np.inf]),
        NonlinearConstraint(lambda x: x[0] ** 2 + np.log(x[1]) ** 2 / 30, -np.inf, 1.1),
    ]
    model = HPSparseGridInterpolator(max_evals=60, w_max=0, vectorized=True, output_scale="log")
    bounds = [(0, 1), stats.loguniform(0.01, 2), Discrete([1, 2, 4])]
    return model.fit(lambda X: np.exp(X @ [1, 0.5, 0.1]) + 1, bounds, constraints=constraints)


@pytest.mark.parametrize("mode", ["clip", "nan"])
def test_constraints(constrained, mode):
    X = around(constrained, 500)
    X[:, 2] = np.resize([1, 2, 4], len(X))
    assert 0.1 < np.mean(~constrained._domain.constraints.may_hold(X)) < 0.6
    assert_agrees(following(constrained, mode), X, level="-O1")


def test_a_violated_constraint_is_refused(constrained):
    rows = [[0.5, 1, 1], [1, 1, 2], [1, 1, 4], [0, 1.9, 1], [0.9, 0.01, 1], [2, 1, 1]]
    codes = [0, 0, *[VIOLATES_CONSTRAINT] * 3, OUTSIDE_BOX]
    assert_refuses_alike(following(constrained, "raise"), rows, codes)


@pytest.mark.parametrize("mode", ["clip", "nan"])
def test_constraints_over_many_decades(mode):
    product = NonlinearConstraint(lambda x: x[0] * x[1], -np.inf, 1e-6)
    model = HPSparseGridInterpolator(branches="smooth", max_evals=12, w_max=0, out_of_bounds=mode)
    constraints = [LinearConstraint([1, -1], lb=0), product]
    model.fit(
        lambda x: np.log(x) @ [1, 2], [stats.loguniform(1e-9, 1)] * 2, constraints=constraints
    )
    assert_agrees(model, 10 ** np.random.default_rng(0).uniform(-9, 0, (300, 2)), level="-O1")
