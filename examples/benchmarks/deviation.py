"""How well predict(X, return_std=True) tells the size and the place of the error.

python examples/benchmarks/deviation.py [function] [data]
"""

import sys
from collections.abc import Iterable

import numpy as np
from accuracy import fit
from cases import HELD_OUT, PAPER, VARIED, Case
from reporting import print_row, start_table

from skhpgsg import HPSparseGridRegressor

CASES = [case for case in PAPER + VARIED + HELD_OUT if case.n_inputs <= 10]
COLUMNS = ("least cover", "on", "median cover", "median share in the doubtful fifth")


def cover(errors: np.ndarray, deviations: np.ndarray) -> float:
    """Return the share of the errors that are within two deviations."""
    return float(np.mean(np.abs(errors) <= 2 * deviations))


def doubtful_share(errors: np.ndarray, deviations: np.ndarray) -> float:
    """Return the share of the squared error at the fifth of the points that are most in doubt."""
    doubtful = errors[np.argsort(deviations)[-len(errors) // 5 :]]
    return float(doubtful @ doubtful / (errors @ errors))


def measure(model, case: Case, noise: float = 0) -> tuple[float, float, float] | None:
    """Return the cover of the errors, their doubtful share, and the cover of new noisy rows."""
    rng = np.random.default_rng(0)
    X = rng.random((4000, case.n_inputs))
    truth, (values, deviations) = case.f(X), model.predict(X, return_std=True)
    errors = truth - values
    if errors.std() < 1e-10 * truth.std():  # rounding is not what the deviation describes
        return None
    noisy = errors + noise * rng.standard_normal(len(X))
    return cover(errors, deviations), doubtful_share(errors, deviations), cover(noisy, deviations)


def summary(results: dict[str, tuple | None]) -> list[object]:
    results = {key: result for key, result in results.items() if result}
    worst = min(results, key=results.get)
    return [results[worst][0], worst, *np.median(list(results.values()), axis=0)]


def fits_of_functions(cases: list[Case], **parameters: object) -> None:
    start_table("The deviation of a fit of a function", "calls", *COLUMNS)
    for calls in (100, 300, 1000, 3000):
        results = {case.key: measure(fit(case, calls, **parameters), case) for case in cases}
        print_row(calls, *summary(results)[:-1])


def fits_of_data(cases: list[Case], **parameters: object) -> None:
    start_table("The deviation of a fit of data", "rows", "noise", *COLUMNS, "of new rows")
    for n_rows, share in [(200, 0.05), (1000, 0.05), (500, 0.0)]:
        results = {}
        for case in cases:
            rng = np.random.default_rng(1)
            X = rng.random((n_rows, case.n_inputs))
            y = case.f(X)
            noise = share * y.std()
            y = y + noise * rng.standard_normal(n_rows)
            results[case.key] = measure(HPSparseGridRegressor(**parameters).fit(X, y), case, noise)
        print_row(n_rows, share, *summary(results))


PARTS = {"function": fits_of_functions, "data": fits_of_data}


def main(parts: Iterable[str] = PARTS, cases: list[Case] = CASES, **parameters: object) -> None:
    """Print the tables, for estimators with these parameters."""
    for part in parts:
        PARTS[part](cases, **parameters)


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
