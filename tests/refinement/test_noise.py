"""Noise ends a refinement, and nothing else is taken for it."""

import cases
import numpy as np
import pytest
from runs import Fit
from scipy.integrate import solve_ivp
from support import cube, uniform

from skhpgsg.problems import f0, f3


def smooth(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + X[:, 2:].sum(axis=1) / 2


def product(X):
    return X[:, 0] * np.exp(X[:, 1])


def with_noise(f, size, seed=0):
    rng = np.random.default_rng(seed)
    return lambda X: f(X) + (size(X) if callable(size) else size) * rng.normal(size=len(X))


NOISY = {
    "white": (smooth, lambda seed: with_noise(smooth, 0.01, seed), 2),
    "loud": (smooth, lambda seed: with_noise(smooth, 0.3, seed), 2),
    "five inputs": (smooth, lambda seed: with_noise(smooth, 0.01, seed), 5),
    "twenty inputs": (smooth, lambda seed: with_noise(smooth, 0.01, seed), 20),
    "relative": (smooth, lambda seed: with_noise(smooth, lambda X: 0.03 * smooth(X), seed), 3),
    "on a kink": (cases.valve, lambda seed: with_noise(cases.valve, 0.01, seed), 4),
    "rounded": (smooth, lambda seed: lambda X: smooth(X).round(2), 2),
    "coarsely rounded": (smooth, lambda seed: lambda X: smooth(X).round(1), 3),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", NOISY)
def test_noise_is_measured_and_ends_the_refinement(name, seed):
    clean, make, n_inputs = NOISY[name]
    f, X = make(seed), uniform(cube(n_inputs))
    fit = Fit(f, n_inputs, max_evals=2000, random_state=seed)
    deviation = np.std(f(X) - clean(X))
    assert fit.stop_reason == "noise"
    assert 0.5 < fit.builder.noise / deviation < 2
    assert fit.error(clean, X) < 2.5 * deviation
    assert 0.4 < fit.estimate / fit.error(f, X) < 2.5


def test_a_true_jump_in_a_noisy_function_is_still_resolved():
    fit = Fit(with_noise(f3, 0.01), 2, max_evals=4000)
    assert fit.stop_reason == "noise" and fit.error(f3, uniform(cube(2))) < 0.03


SOLVERS = {  # the slope, the start, the end of time, and the tolerance
    "linear": (lambda t, y, a, b: np.sin((1 + 2 * b) * t) - (1 + 4 * a) * y, [1], 5, 1e-2),
    "Van der Pol, rough all over": (
        lambda t, y, a, b: [y[1], (0.5 + 2 * a) * (1 - y[0] ** 2) * y[1] - (1 + b) * y[0]],
        [2, 0], 8, 1e-3,
    ),
    "an epidemic, with a few tiny jumps": (
        lambda t, y, a, b: [-(1 + a) * y[0] * y[1], ((1 + a) * y[0] - 0.2 - 0.3 * b) * y[1]],
        [0.99, 0.01], 20, 1e-3,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_a_solver_with_a_loose_tolerance_is_noisy(name):
    slope, start, end, loose = SOLVERS[name]

    def solve(X, tolerance=loose):
        options = {"rtol": tolerance, "atol": tolerance / 1000}
        return np.array([solve_ivp(slope, (0, end), start, args=x, **options).y[0, -1] for x in X])

    fit, X = Fit(solve, 2, max_evals=2500, random_state=2), uniform(cube(2), 50)
    solvers = np.sqrt(np.mean((solve(X) - solve(X, 1e-6)) ** 2))
    assert fit.stop_reason == "noise" and fit.error(lambda X: solve(X, 1e-6), X) < 3 * solvers


@pytest.mark.parametrize("residual", ["random", "rounding"])
@pytest.mark.parametrize("settings", [{}, {"w_max": 0, "max_evals": 400}])
def test_a_noisy_output_leaves_the_calls_to_a_clean_one(settings, residual):
    noise = with_noise(lambda X: 0, 1e-13)

    def f(X):
        y = product(X)
        return np.c_[y, noise(X) if residual == "random" else np.exp(np.log(1 + y)) - 1 - y]

    fit, X = Fit(f, 2, **settings), uniform(cube(2))
    alone = Fit(product, 2, **(settings and {"w_max": 0, "max_evals": 250}))
    assert fit.stop_reason == ("max_evals" if settings else "noise") and len(fit.points) <= 400
    assert fit.builder.noise[0] == 0 < fit.builder.noise[1]
    assert fit.error(f, X)[0] < max(3 * alone.error(product, X), 1e-10 if settings else 1e-4)


def test_several_rounded_outputs_share_one_search():
    def f(X):
        return np.column_stack([smooth(X), product(X), smooth(X) * product(X)]).round(2)

    fit = Fit(f, 2, max_evals=2000)
    assert fit.stop_reason == "noise"
    assert fit.builder.noise == pytest.approx([0.01 / np.sqrt(12)] * 3, rel=0.5)


def test_a_budget_is_spent_even_on_noise():
    fit = Fit(with_noise(smooth, 0.01), 2, max_evals=600, w_max=0)
    assert len(fit.points) == 600 and fit.builder.noise == pytest.approx([0.01], rel=0.5)
    assert fit.error(smooth, uniform(cube(2))) < 0.02


def test_noise_well_below_w_max_lets_a_fit_converge():
    assert Fit(with_noise(smooth, 1e-3), 2, w_max=0.03).stop_reason == "w_max"


NOT_NOISY = {
    "curved kink": (f0, 2),
    "jump": (f3, 5),
    "small jump": (lambda X: smooth(X) + 0.05 * ((X**2).sum(axis=1) < 1), 3),
    "stairs": (lambda X: np.floor(3 * X.sum(axis=1)), 2),
    "tariffs": (lambda X: smooth(X) + 0.03 * np.floor(3.9 * X).sum(axis=1) * (1 + X[:, 0]), 2),
    "fading tariffs": (lambda X: smooth(X) + 0.05 * np.floor(3.9 * X).sum(axis=1) * X[:, 0], 2),
    "unlike jumps": (lambda X: smooth(X) + (X.sum(axis=1)[:, None] > [1.3, 2]) @ [0.05, 0.004], 3),
    "jump in a ripple": (
        lambda X: smooth(X) + 0.02 * np.sin(90 * X).prod(axis=1) + 0.05 * (X.sum(axis=1) > 1),
        2,
    ),
    "fast wave": (lambda X: np.sin(200 * X.sum(axis=1)), 2),
    "very fast wave": (lambda X: np.sin(3000 * X[:, 0]), 1),
    "ripple": (lambda X: smooth(X) + 0.02 * np.sin(90 * X).prod(axis=1), 2),
    "many kinks": (lambda X: smooth(X) + 0.03 * np.abs(np.sin(X @ [50, 35])), 2),
}


@pytest.mark.parametrize("name", NOT_NOISY)
def test_jumps_kinks_and_waves_are_not_noise(name):
    assert Fit(*NOT_NOISY[name], max_evals=3000).builder.noise is None


@pytest.mark.parametrize("is_rounded", [False, True])
@pytest.mark.parametrize("size", np.geomspace(2e-4, 8e-4, 7))
def test_noise_near_the_tolerance_ends_a_fit_one_way_or_the_other(size, is_rounded):
    def f(X):
        return np.sin(3 * X[:, 0]) * np.exp(X[:, 1])

    step = np.sqrt(12) * size
    noisy = (lambda X: step * np.round(f(X) / step)) if is_rounded else with_noise(f, size)
    fit = Fit(noisy, 2, max_evals=5000)
    assert len(fit.points) < 1500 and fit.error(f, uniform(cube(2))) < 1e-3 + size
