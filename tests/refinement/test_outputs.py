"""One output must not take the calls of another, or cause more of them."""

import numpy as np
import pytest
from runs import Fit
from support import cube, uniform


def smooth(X):
    return np.sin(2 * X[:, 0] + X[:, 1]) * np.exp(X[:, 2])


def kinked(X):
    return np.maximum(X[:, 0] + X[:, 1] ** 2, 0.8) * (1 + X[:, 2])


def beside(f, other):
    return lambda X: np.column_stack([f(X), other(X)])


@pytest.mark.parametrize("n_flags", [1, 2])
def test_flags_leave_knots_to_a_smooth_output(n_flags):
    f = beside(smooth, lambda X: smooth(X)[:, None] > [1, 1.8][:n_flags])
    errors = Fit(f, 3, max_evals=1000, w_max=0).error(f, uniform(cube(3)))
    assert errors[0] < Fit(smooth, 3, max_evals=150, w_max=0).error(smooth, uniform(cube(3)))


@pytest.mark.parametrize(
    ("f", "other"),
    [
        (smooth, lambda X: np.random.default_rng(len(X)).normal(size=len(X))),
        (smooth, lambda X: (X[:, 0] + 1e3) - 1e3 - X[:, 0]),
        (kinked, lambda X: (X[:, 0] + 0.01) ** -2),
    ],
    ids=["noise", "rounding", "pole"],
)
def test_two_outputs_converge_with_about_the_calls_of_each_alone(f, other):
    both, *alone = (len(Fit(each, 3).points) for each in (beside(f, other), f, other))
    assert both < 1.5 * sum(alone)
