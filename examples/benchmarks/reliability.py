"""Failure probabilities of public reliability problems, from few calls.

python examples/benchmarks/reliability.py [calls ...]

The limit states, distributions and reference values are those of the Black-Box Reliability
Challenge (Rozsas and Slobbe, TNO, 2019), as collected in the otbenchmark package.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from reporting import print_row, start_table
from scipy.stats import expon, gumbel_r, lognorm, norm

from skhpgsg import AccuracyWarning, HPSparseGridInterpolator

ROOT = 2**0.5


class Problem(NamedTuple):
    """It fails where g, of one column per input, is below 0."""

    g: Callable[..., np.ndarray]
    inputs: list
    probability: float


def lognormal(mean: float, deviation: float) -> object:
    ratio = 1 + (deviation / mean) ** 2
    return lognorm(np.log(ratio) ** 0.5, scale=mean / ratio**0.5)


def four_branches(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.minimum(3 + 0.1 * (x - y) ** 2 - abs(x + y) / ROOT, 7 / ROOT - abs(x - y))


def rp35(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.minimum(2 - y + np.exp(-0.1 * x**2) + (0.2 * x) ** 4, 4.5 - x * y)


def rp38(*x: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f, g = x
    shape = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 155_900 - a * b**3 / (2 * c**3) * shape


def rp55(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.minimum(0.2 + 0.6 * (x - y) ** 4 - abs(x - y) / ROOT, 5 / ROOT - 2.2 - abs(x - y))


def rp57(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(3 - x**2 + y**3, 2 - x - 8 * y), (x + 3) ** 2 + (y + 3) ** 2 - 4)


def rp110(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.minimum(np.minimum(0.85 - 0.1 * x, 4 - x), np.maximum(2.3 - y, 0.5 - 0.1 * y))


TWO, GUMBEL_SCALE = [norm()] * 2, 350 * 6**0.5 / np.pi
PROBLEMS = {
    "R - S": Problem(np.subtract, [norm(4), norm(2)], norm.cdf(-ROOT)),
    "axial beam": Problem(
        lambda r, f: r - f / (100 * np.pi), [lognormal(300, 30), norm(75_000, 5000)], 0.0292
    ),
    "four branches": Problem(four_branches, TWO, 2.2228e-3),
    "RP8": Problem(
        lambda *x: np.dot([1, 2, 2, 1, -5, -5], x),
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.90e-4,
    ),
    "RP14": Problem(
        lambda a, b, c, d, e: a - 32 / (np.pi * b**3) * np.hypot(c * d / 4, e),
        [
            (70, 80),
            norm(39, 0.1),
            gumbel_r(1500 - np.euler_gamma * GUMBEL_SCALE, GUMBEL_SCALE),
            norm(400, 0.1),
            norm(250_000, 35_000),
        ],
        7.7285e-4,
    ),
    "RP22": Problem(lambda x, y: 2.5 - (x + y) / ROOT + 0.1 * (x - y) ** 2, TWO, 4.2073e-3),
    "RP24": Problem(
        lambda x, y: 2.5 - 0.2357 * (x - y) + 0.00463 * (x + y - 20) ** 4,
        [norm(10, 3)] * 2,
        2.86e-3,
    ),
    "RP25": Problem(lambda x, y: np.maximum(x**2 - 8 * y + 16, y - 16 * x + 32), TWO, 4.1486e-5),
    "RP31": Problem(lambda x, y: 2 - y + 256 * x**4, TWO, 3.2267e-3),
    "RP33": Problem(
        lambda x, y, z: np.minimum(3 * 3**0.5 - x - y - z, 3 - z), [norm()] * 3, 2.57e-3
    ),
    "RP35": Problem(rp35, TWO, 3.4789e-3),
    "RP38": Problem(
        rp38, [norm(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], 8.1e-3
    ),
    "RP53": Problem(
        lambda x, y: np.sin(2.5 * x) + 2 - (x**2 + 4) * (y - 1) / 20, [norm(1.5), norm(2.5)], 0.0313
    ),
    "RP54": Problem(lambda *x: sum(x) - 8.951, [expon()] * 20, 9.98e-4),
    "RP55": Problem(rp55, [(-1, 1)] * 2, 0.56001),
    "RP57": Problem(rp57, TWO, 0.0284),
    "RP75": Problem(lambda x, y: 3 - x * y, TWO, 9.8193e-3),
    "RP89": Problem(lambda x, y: np.minimum(8 - x**2 - y, 6 - x / 5 - y), TWO, 5.43e-3),
    "RP107": Problem(lambda *x: 5 * 10**0.5 - sum(x), [norm()] * 10, 2.92e-7),
    "RP110": Problem(rp110, TWO, 3.19e-5),
    "RP111": Problem(lambda x, y: 12.5 - abs(x * y), TWO, 7.65e-7),
}


def estimate(problem: Problem, calls: int, seed: int = 0) -> tuple[float, bool]:
    """Return our probability over the reference, and whether it came with a warning."""
    model = HPSparseGridInterpolator(
        branches="auto", max_evals=calls, w_max=0, vectorized=True, random_state=seed
    ).fit(lambda X: problem.g(*X.T), problem.inputs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        return model.probability(below=0) / problem.probability, bool(caught)


if __name__ == "__main__":
    budgets = [int(each) for each in sys.argv[1:]] or [40, 100]
    start_table("Probability over the reference", "problem", *(f"{n} calls" for n in budgets))
    for name, problem in PROBLEMS.items():
        results = [estimate(problem, calls) for calls in budgets]
        print_row(name, *(f"{ratio:.2f}" + ", warns" * warns for ratio, warns in results))
