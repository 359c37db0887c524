"""A regime in a corner of the box."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from runs import Fit
from support import cube, uniform

from skhpgsg._loop.exploration import trend_corners


@given(st.lists(st.sampled_from([-1, 1]), min_size=1, max_size=8), st.sampled_from([1e-170, 1e170]))
def test_the_first_corners_are_the_extremes_of_a_monotone_function(signs, scale):
    points = uniform([(-1, 1)] * len(signs), 100)
    values = scale * np.tanh(points @ signs / 4)[:, None]
    assert_array_equal(trend_corners(points, values, 2), [signs, np.negative(signs)])


def test_idle_inputs_take_every_pattern_and_outputs_take_turns():
    points = uniform([(-1, 1)] * 4, 200)
    corners = trend_corners(points, points[:, :1], 32)
    assert sorted(map(tuple, corners)) == list(itertools.product([-1, 1], repeat=4))
    slopes = np.array([[1, -1, 1, 1], [1, 1, -1, -1]])
    assert_array_equal(trend_corners(points, points @ slopes.T, 4), [*slopes, *-slopes])


def regime(base, signs, depth):
    corner = (np.array(signs) + 1) / 2
    return lambda X: np.maximum(base(X), base(corner[None]) + 3 * ((X - corner) @ signs + depth))


def one_input(X):
    return np.exp(X[:, 0] / 2)


REGIMES = {
    "all high": (lambda X: np.maximum(one_input(X), 3 * X.sum(axis=1) - 8), 4),
    "mixed": (regime(one_input, [1, -1, 1, -1], 0.8), 4),
    "mixed among five": (regime(one_input, [1, -1, -1, 1, -1], 1), 5),
    "with flat edges": (regime(one_input, [1, -1, -1, -1, -1, 1], 1.2), 6),
    "along the trend": (
        regime(lambda X: np.log(4 + X @ [1, -1, -0.5, 0.3]), [1, -1, -1, 1], 0.7),
        4,
    ),
    "lowest": (lambda X: np.minimum(2 + np.sin(X[:, 0] + X[:, 1]), 14 - 3.5 * X.sum(axis=1)), 4),
}


@pytest.mark.parametrize("settings", [{"max_evals": 300, "w_max": 0}, {"max_evals": 600}])
@pytest.mark.parametrize("name", REGIMES)
def test_the_estimate_knows_of_a_regime_in_a_corner(name, settings):
    f, n_inputs = REGIMES[name]
    for seed in range(6 if name == "all high" else 4):
        fit = Fit(f, n_inputs, random_state=seed, **settings)
        assert fit.stop_reason == "max_evals"
        assert fit.estimate > fit.error(f, uniform(cube(n_inputs))) / 10
