"""Functions for the benchmark of few calls: smooth branches joined by min and max, and smooth ones.

A random function is drawn from its number alone. Numbers from 100 to 199 are held out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from cases import HELD_OUT, VARIED, Case
from families import draw as draw_family

Function = Callable[[np.ndarray], np.ndarray]
BUDGETS = (100, 300)
TANGLED = 10_000  # from this number on, no branch is a plane plus a function of one or two sums
JOINTS = (
    "max of 2",
    "min of 3",
    "clip",
    "cap in a root",
    "max of 4",
    "payoff",
    "nested",
    "two kinks",
)


def smooth_branch(rng: np.random.Generator, n_inputs: int) -> Function:
    """Return a random smooth function with mean 0 and deviation 1."""
    slope, one, other = rng.normal(size=(3, n_inputs)) / np.sqrt(n_inputs)
    phase, weight = rng.uniform(0, 6), rng.uniform(0.4, 1)
    bend = [
        lambda U: np.sin(3 * U @ one + phase),
        lambda U: np.exp(1.5 * U @ one),
        lambda U: 3 * (U @ one) * (U @ other),
        lambda U: 2 * np.log(1 + (U @ one - 0.3) ** 2),
        lambda U: np.prod((1.2 + U) ** (1.5 * one), axis=1),
    ][rng.integers(5)]

    def raw(X: np.ndarray) -> np.ndarray:
        return (X - 0.5) @ slope + weight * bend(X - 0.5)

    return standardised(raw, rng.random((2000, n_inputs)))


def tangled_branch(rng: np.random.Generator, n_inputs: int) -> Function:
    """Return one that bends in every direction: a quadratic, a wave and a broad bump."""
    slope, wave, top = rng.normal(size=(3, n_inputs)) / np.sqrt(n_inputs)
    curvature, phase = rng.normal(size=(n_inputs, n_inputs)) / n_inputs, rng.uniform(0, 6)

    def raw(X: np.ndarray) -> np.ndarray:
        U = X - 0.5
        bump = np.exp(-((U - 0.4 * top) ** 2).sum(axis=1))
        return (
            U @ slope
            + (U @ curvature * U).sum(axis=1)
            + 0.2 * np.sin(3 * U @ wave + phase)
            + 0.3 * bump
        )

    return standardised(raw, rng.random((2000, n_inputs)))


def standardised(f: Function, X: np.ndarray) -> Function:
    sample = f(X)
    return lambda X: (f(X) - sample.mean()) / sample.std()


def joined(joint: str, parts: list[Function], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, and the number of the branch that holds."""
    a, b, c, d = (part(X) for part in parts)
    if joint == "two kinks":
        return np.maximum(a, b) + 0.7 * np.minimum(c, 0.4), 2 * (a > b) + (c > 0.4)
    options, values = {
        "max of 2": lambda: ([a, b], np.maximum(a, b)),
        "min of 3": lambda: ([a, b, c], np.min([a, b, c], axis=0)),
        "max of 4": lambda: ([a, b, c, d], np.max([a, b, c, d], axis=0)),
        "clip": lambda: ([a, 0 * a - 0.8, 0 * a + 0.9], np.clip(a, -0.8, 0.9)),
        "cap in a root": lambda: ([a, 0.3 * b + 0.4], np.minimum(a, 0.3 * b + 0.4)),
        "payoff": lambda: ([a - 0.3, 0 * a], np.maximum(a - 0.3, 0)),
        "nested": lambda: ([a, b, 0.5 * c + 1], np.minimum(np.maximum(a, b), 0.5 * c + 1)),
    }[joint]()
    regimes = np.abs(np.array(options) - values).argmin(axis=0)
    if joint == "cap in a root":
        values = np.sqrt(np.logaddexp(0, 5 + values + 0.4 * c))
    return values * (np.exp(0.2 * b) if joint == "payoff" else 1), regimes


def draw_kinked(number: int) -> tuple[Case, Function]:
    """Return a function of two to four branches in 2 to 5 inputs, and its regimes."""
    rng = np.random.default_rng(5000 + number)
    joint, n_inputs = JOINTS[number % len(JOINTS)], 2 + (number + number // len(JOINTS)) % 4
    branch = smooth_branch if number < TANGLED else tangled_branch
    both = partial(joined, joint, [branch(rng, n_inputs) for _ in range(4)])
    case = Case(f"{joint} #{number}", lambda X: both(X)[0], n_inputs, BUDGETS)
    return case, lambda X: both(X)[1]


def true_regimes(case: Case, X: np.ndarray) -> np.ndarray | None:
    """Return the branch that holds at each point, for a function from `draw_kinked`."""
    joint, _, number = case.name.partition(" #")
    return draw_kinked(int(number))[1](X) if joint in JOINTS else None


def draw_smooth(number: int) -> Case:
    """Return a wave, a peak, three peaks, a power law or a soft ramp, in 2 to 7 inputs."""
    return draw_family(10 * (number // 5) + (0, 1, 2, 4, 8)[number % 5])._replace(budgets=BUDGETS)


def draw_periodic(number: int) -> Case:
    """Return three to eight periods along one of 1 to 4 inputs, on a smooth trend."""
    rng, n_inputs = np.random.default_rng(8500 + number), 1 + number % 4
    trend, size = (smooth_branch(rng, n_inputs) for _ in range(2))
    frequency, phase = 2 * np.pi * rng.uniform(3, 8), rng.uniform(0, 6)

    def f(X: np.ndarray) -> np.ndarray:
        return 0.5 * trend(X) + np.exp(0.2 * size(X)) * np.sin(frequency * X[:, -1] + phase)

    return Case(f"periodic #{number}", f, n_inputs, BUDGETS)


def draw_jump(number: int) -> Case:
    """Return a smooth function in 2 to 4 inputs that jumps: along an axis, or if odd obliquely."""
    rng, n_inputs = np.random.default_rng(9000 + number), 2 + number // 2 % 3
    base, step, border = (smooth_branch(rng, n_inputs) for _ in range(3))
    cut = rng.uniform(0.2, 0.8)

    def f(X: np.ndarray) -> np.ndarray:
        beyond = border(X) > 2 * cut - 1 if number % 2 else X[:, 0] > cut
        return base(X) + beyond * (1.5 + 0.3 * step(X))

    return Case(f"jump #{number}", f, n_inputs, BUDGETS, None if number % 2 else cut)


def draw_round_jump(number: int) -> Case:
    """Return one that jumps on a sphere, which holds a quarter of the box."""
    rng, n_inputs = np.random.default_rng(9500 + number), 2 + number % 3
    base, step = (smooth_branch(rng, n_inputs) for _ in range(2))
    centre = rng.uniform(0.3, 0.7, n_inputs)
    radius = np.quantile(np.linalg.norm(rng.random((2000, n_inputs)) - centre, axis=1), 0.25)

    def f(X: np.ndarray) -> np.ndarray:
        return base(X) + (np.linalg.norm(X - centre, axis=1) < radius) * (1.5 + 0.3 * step(X))

    return Case(f"round jump #{number}", f, n_inputs, BUDGETS)


def named(cases: list[Case], names: str) -> list[Case]:
    return [case._replace(budgets=BUDGETS) for case in cases if case.name in names.split(", ")]


KINKED = named(VARIED, "oblique kink, max of branches, min of branches, valve, basket call") + [
    draw_kinked(number)[0] for number in range(16)
]
HELD_OUT_KINKED = named(HELD_OUT, "regulated pipe, clipped wave, best of three") + [
    draw_kinked(number)[0] for number in range(100, 124)
]
SMOOTH = named(VARIED, "borehole, OTL circuit, piston, Friedman, Ishigami, peak, cosine ridge") + [
    draw_smooth(number) for number in range(10)
]
HELD_OUT_SMOOTH = named(
    HELD_OUT, "robot arm, oscillator, cantilever, Franke, two peaks, corner peak, product peak"
) + [draw_smooth(number) for number in range(100, 110)]
