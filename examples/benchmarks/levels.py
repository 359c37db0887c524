"""Inputs with levels, beside what users do without them.

python examples/benchmarks/levels.py [random] [simulators] [tables]

The workarounds are rounding inside f, one fit per level, and a one-hot Gaussian process.
"""

import itertools
import sys
import warnings
from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from peer_process import process_of, sobol_points
from reporting import geometric_mean, print_row, start_table
from sklearn.ensemble import HistGradientBoostingRegressor

from skhpgsg import Categorical, Discrete, HPSparseGridInterpolator, HPSparseGridRegressor

NEGLIGIBLE = 1e-5  # of the deviation of f: smaller errors count as this


class Mixed(NamedTuple):
    """f takes rows of level numbers, and rows of the unit cube."""

    name: str
    f: Callable[[np.ndarray, np.ndarray], np.ndarray]
    sizes: tuple[int, ...]
    are_ordered: tuple[bool, ...]
    n_continuous: int

    def split(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Round rows of the whole unit cube."""
        k = len(self.sizes)
        return np.minimum(U[:, :k] * self.sizes, np.array(self.sizes) - 1).astype(int), U[:, k:]


def draw(seed: int) -> Mixed:
    """The lesser of two waves. A level shifts them, scales them, or has waves of its own."""
    rng = np.random.default_rng([24, seed])
    sizes = tuple(rng.integers(2, (21, 7, 5)[seed % 3], 1 + seed % 3).tolist())
    are_ordered, d = tuple(rng.random(len(sizes)) < 0.4), int(rng.integers(2, 4))
    effects = [
        np.sort(rng.normal(size=(n, 3)), axis=0) if is_ordered else rng.normal(size=(n, 3))
        for n, is_ordered in zip(sizes, are_ordered, strict=True)
    ]
    slopes, phases = rng.normal(0, 1.3, (2, 2, d)), rng.uniform(0, 2 * np.pi, (2, 2))
    is_apart = (rng.random(sizes[0]) < 0.3) & (seed % 4 == 3)

    def f(levels: np.ndarray, X: np.ndarray) -> np.ndarray:
        offset, gain, shift = sum(each[own] for each, own in zip(effects, levels.T, strict=True)).T
        kind = is_apart[levels[:, 0]].astype(int)
        waves = np.sin(np.einsum("nbd,nd->nb", slopes[kind], X) + phases[kind])
        return 0.3 * offset + np.exp(0.2 * gain) * np.minimum(
            waves[:, 0], waves[:, 1] + 0.3 * shift
        )

    return Mixed(f"random {seed}", f, sizes, are_ordered, d)


def simulators() -> list[Mixed]:
    from CoolProp.CoolProp import PropsSI
    from hard_simulators import frame_storeys

    fluids = ["R134a", "Propane", "Ammonia", "R32", "R1234yf", "IsoButane"]

    def frame(levels: np.ndarray, X: np.ndarray) -> np.ndarray:
        rows = zip(levels[:, 0].tolist(), [200, 150, 0] + X * [300, 300, 2], strict=True)
        return np.array([frame_storeys([2 + level, *x]) for level, x in rows])

    def cooling(fluid: str, cold: float, hot: float, limit: float) -> float:
        """Return the kW of a chiller with a fixed swept volume, whose motor has a limit."""
        density, before, entropy = PropsSI(["D", "H", "S"], "T", cold, "Q", 1, fluid)
        pressure, liquid = PropsSI(["P", "H"], "T", hot, "Q", 0, fluid)
        work = (PropsSI("H", "P", pressure, "S", entropy, fluid) - before) / 0.7
        return min(0.01 * density, 1000 * limit / work) * (before - liquid) / 1000

    def chiller(levels: np.ndarray, X: np.ndarray) -> np.ndarray:
        rows = zip(levels[:, 0], [250, 300, 4] + X * [30, 30, 8], strict=True)
        return np.array([cooling(fluids[level], *x) for level, x in rows])

    return [
        Mixed("frame storeys", frame, (7,), (True,), 3),
        Mixed("chiller", chiller, (6,), (False,), 3),
    ]


def fitted(f: Callable, bounds: list, calls: int, branches: str | None) -> Any:
    settings = {"max_evals": calls, "w_max": 0, "vectorized": True, "branches": branches}
    return HPSparseGridInterpolator(**settings).fit(f, bounds).predict


def with_levels(case: Mixed, U: np.ndarray, calls: int, branches: str | None) -> np.ndarray:
    kinds, k = [Discrete if each else Categorical for each in case.are_ordered], len(case.sizes)
    bounds = [kind(range(n)) for kind, n in zip(kinds, case.sizes, strict=True)]
    predict = fitted(
        lambda X: case.f(X[:, :k].astype(int), X[:, k:].astype(float)),
        bounds + [(0, 1)] * case.n_continuous, calls, branches,
    )  # fmt: skip
    return predict(np.hstack(case.split(U)))


def by_rounding(case: Mixed, U: np.ndarray, calls: int) -> np.ndarray:
    predict = fitted(lambda V: case.f(*case.split(V)), [(0, 1)] * U.shape[1], calls, "auto")
    return predict(U)


def per_level(case: Mixed, U: np.ndarray, calls: int, branches: str | None) -> np.ndarray:
    (levels, X), values = case.split(U), np.full(len(U), np.inf)
    for own in itertools.product(*map(range, case.sizes)) if calls >= prod(case.sizes) else ():
        predict = fitted(
            lambda V, own=own: case.f(np.tile(own, (len(V), 1)), V),
            [(0, 1)] * case.n_continuous, calls // prod(case.sizes), branches,
        )  # fmt: skip
        if (rows := (levels == own).all(axis=1)).any():
            values[rows] = predict(X[rows])
    return values


def one_hot(case: Mixed, U: np.ndarray, calls: int) -> np.ndarray:
    def encoded(V: np.ndarray) -> np.ndarray:
        levels, X = case.split(V)
        return np.hstack(
            [*(np.eye(n)[own] for n, own in zip(case.sizes, levels.T, strict=True)), X]
        )

    V = sobol_points(U.shape[1], calls)
    return process_of(encoded(V), case.f(*case.split(V)))(encoded(U))


def compare(title: str, cases: list[Mixed]) -> None:
    start_table(
        title, "function", "levels", "calls", "rounding", "per level", "one-hot", "ours", "ratio",
        "grid over a grid per level",
    )  # fmt: skip
    ratios = []
    for case, calls in itertools.product(cases, (100, 300)):
        U = np.random.default_rng(0).random((1000, len(case.sizes) + case.n_continuous))
        y = case.f(*case.split(U))
        predictions = [
            by_rounding(case, U, calls), per_level(case, U, calls, "auto"), one_hot(case, U, calls),
            with_levels(case, U, calls, "auto"),
            with_levels(case, U, calls, None), per_level(case, U, calls, None),
        ]  # fmt: skip
        errors = np.sqrt(np.mean((predictions - y) ** 2, axis=1)) / y.std() + NEGLIGIBLE
        ratios.append((errors[3] / errors[:3].min(), errors[4] / errors[5]))
        print_row(case.name, case.sizes, calls, *errors[:4], *ratios[-1])
    ours, grids = np.transpose(ratios)
    print_row("mean", *[""] * 6, geometric_mean(ours), geometric_mean(grids[grids > 0]))
    print_row("worst", *[""] * 6, ours.max(), grids.max())


def tables(count: int = 8) -> None:
    start_table("1,000 rows with 5% noise: error over boosting's", "function", "grid", "branches")
    ratios = []
    for case in map(draw, range(count)):
        rng = np.random.default_rng(0)
        levels, X = case.split(rng.random((3000, len(case.sizes) + case.n_continuous)))
        y, table = case.f(levels, X), pd.DataFrame(X).add_prefix("x")
        for axis, own in enumerate(levels.T):
            table[f"kind{axis}"] = pd.Categorical([f"level {each}" for each in own])
        noisy = y[:1000] + 0.05 * y.std() * rng.normal(size=1000)
        models = [HPSparseGridRegressor(branches=each) for each in (None, "auto")]
        *ours, boosting = (
            np.linalg.norm(model.fit(table[:1000], noisy).predict(table[1000:]) - y[1000:])
            for model in [*models, HistGradientBoostingRegressor()]
        )
        ratios.append(np.array(ours) / boosting)
        print_row(case.name, *ratios[-1])
    print_row("mean", *map(geometric_mean, np.transpose(ratios)))


PARTS = {
    "random": lambda: compare("Random functions", [draw(seed) for seed in range(8)]),
    "simulators": lambda: compare("Simulators", simulators()),
    "tables": tables,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
