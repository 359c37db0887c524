"""Algorithm 1, the degree rules and the dimension-adaptive method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import cube, fit, rms_error

from skhpgsg import HPSparseGridInterpolator
from skhpgsg._refinement.kinks import derivative_jump
from skhpgsg.problems import f1, f2, kink_1d

# Knots and calls from an independent implementation of the paper.
COUNTS = [
    (
        f1,
        2,
        1e-4,
        {"linear": (884, 2172), "highest": (398, 1011), "greedy": (348, 892), "kink": (373, 976)},
    ),
    (
        f2,
        2,
        1e-4,
        {"linear": (1253, 3053), "highest": (776, 1998), "greedy": (319, 884), "kink": (543, 1469)},
    ),
    (
        f1,
        10,
        3e-2,
        {"linear": (196, 2785), "highest": (185, 2599), "greedy": (185, 2599), "kink": (185, 2599)},
    ),
]


@pytest.mark.parametrize(("f", "n_inputs", "w_max", "counts"), COUNTS)
@pytest.mark.parametrize(
    ("strategy", "slack"), [("linear", 0), ("highest", 0), ("greedy", 0.01), ("kink", 0.05)]
)
@pytest.mark.filterwarnings("ignore:.*q_max")
def test_counts_of_algorithm_1(f, n_inputs, w_max, counts, strategy, slack):
    model = HPSparseGridInterpolator(
        strategy=strategy, refinement="levelwise", w_max=w_max, w_kink=1
    )
    model.fit(f, cube(n_inputs))
    assert (len(model.knots_), model.n_evals_) == pytest.approx(counts[strategy], rel=slack, abs=0)
    assert np.isnan(model.error_estimate_)


def jump_at_middle(x, f):
    x = np.array(x, dtype=float)
    return derivative_jump(x, f(x))


@given(st.lists(st.floats(0.1, 1), min_size=4, max_size=4))
def test_kink_indicator_solves_the_papers_conditions(gaps):
    x = np.cumsum([0, *gaps])
    t = (x - x[2]) / max(gaps)
    right = t >= 0
    coefficients = np.linalg.solve([t**0, t, t**2, right, right * t], [0, 0, 2, 0, 1])
    assert jump_at_middle(x, np.exp) == pytest.approx(coefficients @ np.exp(x) / max(gaps))


@given(st.lists(st.floats(0.1, 1), min_size=4, max_size=4), st.floats(-5, 5), st.floats(-5, 5))
def test_kink_indicator_is_exact_for_a_ramp_on_a_line(gaps, slope, jump):
    x = np.cumsum([0, *gaps])
    found = jump_at_middle(x, lambda t: 3 + slope * t + jump * np.maximum(t - x[2], 0))
    assert found == pytest.approx(jump, abs=1e-9)


def test_kink_indicator_at_the_boundary_and_on_smooth_functions():
    assert jump_at_middle([-2, -1, 0, 1, 2], np.abs) == pytest.approx(2)
    assert jump_at_middle(
        [np.nan, -1, 0, 1, 2], lambda x: np.abs(x) + np.maximum(x, 0) ** 2
    ) == pytest.approx(2)
    assert jump_at_middle(
        [-2, -1, 0, 1, np.nan], lambda x: np.abs(x) + np.minimum(x, 0) ** 2
    ) == pytest.approx(2)
    assert np.isnan(jump_at_middle([np.nan, -1, 0, 1, np.nan], np.abs))
    assert jump_at_middle(1e-3 * np.arange(-2, 3), np.exp) == pytest.approx(1e-3, rel=0.01)


@pytest.mark.parametrize("refinement", ["levelwise", "best_first"])
def test_w_kink_decides_where_hats_go(refinement):
    def hats(w_kink):
        model = fit(kink_1d, [(-1, 1)], 100, strategy="kink", refinement=refinement, w_kink=w_kink)
        return model.knots_[(model.degrees_ == 1) & (model.levels_ >= 5)]

    assert len(hats(1e9)) == 0
    assert len(hats(0.8)) > 0 and np.abs(hats(0.8) + 0.45).max() < 0.13


def test_greedy_rule_keeps_the_flat_side_of_the_papers_example_flat():
    X = np.linspace(-1, -0.5, 50)[:, None]
    greedy, highest = (
        fit(kink_1d, [(-1, 1)], 99, strategy=strategy, refinement="levelwise", q_max=4)
        for strategy in ("greedy", "highest")
    )
    assert_allclose(greedy.predict(X), 0, atol=1e-15)
    assert np.abs(highest.predict(X)).max() > 1e-3


def test_dimensionwise_refines_only_admissible_levels_that_matter():
    def f(X):
        return np.exp(X[:, 0] * X[:, 1]) + np.sin(3 * X[:, 2])

    model = HPSparseGridInterpolator(strategy="quadratic", refinement="dimensionwise", w_max=1e-8)
    levels = {tuple(row) for row in model.fit(f, cube(5)).levels_}
    for row in levels:
        assert all(tuple(row - step) in levels for step in np.eye(5, dtype=int)[np.nonzero(row)])
        assert not any(row[3:]) or sum(row) == 1
        assert not (row[2] and any(row[:2])) or sum(row) == 2
    assert model.degrees_.max() == 2 and rms_error(model, f) < 1e-5


@pytest.mark.parametrize("refinement", ["levelwise", "dimensionwise", "best_first"])
def test_fifty_inputs_and_a_threshold_per_output(refinement):
    def f(X):
        return np.column_stack([np.exp(X[:, 7]), 1e9 * np.abs(X[:, 31] - 0.3)])

    model = HPSparseGridInterpolator(refinement=refinement, w_max=[1e-7, 1e2]).fit(f, cube(50))
    assert (rms_error(model, f) < [1e-4, 1e5]).all()
    coarse = model.set_params(w_max=[1, 1e2]).fit(f, cube(50))
    assert coarse.levels_[:, 7].max() <= 2 < coarse.levels_[:, 31].max()
