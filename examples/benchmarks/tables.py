"""How well the Regressor knows its error, on ordinary and on awkward tables.

python examples/benchmarks/tables.py [grid] [branches]
"""

import itertools
import sys
import warnings

import families
import kinked
import numpy as np
from cases import HELD_OUT, VARIED, Case
from joblib import Parallel, delayed
from reporting import print_row, start_table

from skhpgsg import HPSparseGridRegressor

DRAWN = [*map(families.draw, range(600, 660)), *(kinked.draw_kinked(n)[0] for n in range(600, 630))]
CASES = [case for case in VARIED + HELD_OUT + DRAWN if case.n_inputs in (3, 4)]
NEGLIGIBLE = 1e-5  # of the deviation of f: smaller errors and estimates count as this


def factorial(rng: np.random.Generator, d: int) -> np.ndarray:
    return np.array(list(itertools.product(np.linspace(0, 1, 5 if d == 3 else 4), repeat=d)))


def runs(rng: np.random.Generator, d: int) -> np.ndarray:
    return np.c_[rng.random((8, d - 1)).repeat(15, axis=0), np.tile(np.linspace(0, 1, 15), 8)]


SAMPLES = {  # whose tails end at the box
    "100 uniform rows": lambda rng, d, n=100: rng.random((n, d)),
    "100 normal rows": lambda rng, d, n=100: rng.normal(0.5, 0.125, (n, d)).clip(0, 1),
    "100 lognormal rows": lambda rng, d, n=100: rng.lognormal(-2, 0.5, (n, d)).clip(0, 1),
}
DESIGNS = SAMPLES | {
    "factorial": factorial,
    "8 runs of 15 steps": runs,
    "40 rows in 3 copies": lambda rng, d: (
        rng.random((40, d)).repeat(3, axis=0) + 1e-9 * rng.random((120, d))
    ),
}


def error_over_estimate(case: Case, design: str, branches: str | None, seed: int) -> float:
    rng = np.random.default_rng(seed)
    X = DESIGNS[design](rng, case.n_inputs)
    if design in SAMPLES:
        new = SAMPLES[design](rng, case.n_inputs, 5000)
    else:
        new = X.min(axis=0) + rng.random((5000, case.n_inputs)) * np.ptp(X, axis=0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = HPSparseGridRegressor(branches=branches).fit(X, case.f(X))
    error, least = np.sqrt(np.mean((model.predict(new) - case.f(new)) ** 2)), case.f(new).std()
    return max(error, NEGLIGIBLE * least) / max(model.error_estimate_, NEGLIGIBLE * least)


def honesty(branches: str | None) -> None:
    start_table(
        f"True error over error_estimate_ on {len(CASES)} functions, branches={branches!r}", "rows",
        "median", "above 3", "below 1/3", "largest",
    )  # fmt: skip
    for design in DESIGNS:
        jobs = [(case, design, branches, seed) for seed, case in enumerate(CASES)]
        ratios = np.array(Parallel(n_jobs=-1)(delayed(error_over_estimate)(*job) for job in jobs))
        print_row(design, np.median(ratios), sum(ratios > 3), sum(ratios < 1 / 3), ratios.max())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["grid", "branches"]:
        honesty("auto" if part == "branches" else None)
