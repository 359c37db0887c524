"""Functions for the benchmark of few calls: smooth branches joined by min and max, and smooth ones.

A random function is drawn from its number alone. Numbers from 100 on are held out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from cases import HELD_OUT, VARIED, Case
from families import draw as draw_family

Function = Callable[[np.ndarray], np.ndarray]
BUDGETS = (100, 300)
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

    sample = raw(rng.random((2000, n_inputs)))
    return lambda X: (raw(X) - sample.mean()) / sample.std()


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
    both = partial(joined, joint, [smooth_branch(rng, n_inputs) for _ in range(4)])
    case = Case(f"{joint} #{number}", lambda X: both(X)[0], n_inputs, BUDGETS)
    return case, lambda X: both(X)[1]


def true_regimes(case: Case, X: np.ndarray) -> np.ndarray | None:
    """Return the branch that holds at each point, for a function from `draw_kinked`."""
    joint, _, number = case.name.partition(" #")
    return draw_kinked(int(number))[1](X) if joint in JOINTS else None


def draw_smooth(number: int) -> Case:
    """Return a wave, a peak, three peaks, a power law or a soft ramp, in 2 to 7 inputs."""
    return draw_family(10 * (number // 5) + (0, 1, 2, 4, 8)[number % 5])._replace(budgets=BUDGETS)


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
