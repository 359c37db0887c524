"""Curves and fields: our RMS error over that of principal components with a process each.

python examples/benchmarks/curves.py [case ...]
python examples/benchmarks/curves.py --cost
"""

import pickle
import resource
import sys
import time
from collections import defaultdict
from functools import partial

import numpy as np
from curve_cases import CASES, CurveCase, capped, ringing, saturating
from peer_process import process_of, sobol_points
from reporting import geometric_mean, print_row, start_table
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from skhpgsg import HPSparseGridInterpolator

CALLS, N_TEST_POINTS = (30, 100, 300), 500
MAX_COMPONENTS, UNEXPLAINED = 20, 1e-6  # the recipe's basis ends at either


def reduced(case: CurveCase, calls: int) -> tuple[np.ndarray, np.ndarray, PCA]:
    """Return Sobol points, their scores, and the basis."""
    X = sobol_points(case.n_inputs, calls)
    Y = case.f(X)
    count = min(PCA(1 - UNEXPLAINED, svd_solver="full").fit(Y).n_components_, MAX_COMPONENTS)
    basis = PCA(count, svd_solver="full")
    return X, basis.fit_transform(Y), basis


def fit_recipe(case: CurveCase, calls: int):
    X, scores, basis = reduced(case, calls)
    processes = [process_of(X, y) for y in scores.T]
    return lambda X: basis.inverse_transform(np.column_stack([each(X) for each in processes]))


def fit_ours(case: CurveCase, calls: int) -> HPSparseGridInterpolator:
    model = HPSparseGridInterpolator(branches="auto", w_max=0, max_evals=calls, vectorized=True)
    return model.fit(case.f, [(0, 1)] * case.n_inputs)


def unseen_points(case: CurveCase) -> np.ndarray:
    return np.random.default_rng(1).random((N_TEST_POINTS, case.n_inputs))


def relative_error(predicted: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - true) ** 2) / true.var(axis=0).mean()))


def accuracy(names: list[str]) -> None:
    calls = " / ".join(map(str, CALLS))
    start_table("Errors", "case", "outputs", f"recipe, at {calls} calls", "ours over it")
    by_family = defaultdict(list)
    for name in names:
        case = CASES[name]
        true = case.f(X := unseen_points(case))
        recipe = np.array([relative_error(fit_recipe(case, n)(X), true) for n in CALLS])
        ratios = [relative_error(fit_ours(case, n).predict(X), true) for n in CALLS] / recipe
        by_family[case.family] += list(ratios)
        cells = (" / ".join(f"{each:.2g}" for each in row) for row in (recipe, ratios))
        print_row(name, true.shape[1], *cells)
    for family, ratios in by_family.items():
        print_row(family, "", "geometric mean", geometric_mean(ratios))


def timed(action):
    start = time.process_time()
    return action(), time.process_time() - start


def cliffs() -> None:
    start_table("capped, with 60 calls", "outputs", "RMS error", "fit, s")
    for n_outputs in (8, 9, 32, 33, 64, 1000):
        case = CurveCase(partial(capped, n_outputs=n_outputs), 2, "")
        model, seconds = timed(partial(fit_ours, case, 60))
        misses = model.predict(X := unseen_points(case)) - case.f(X)
        print_row(n_outputs, float(np.sqrt(np.mean(misses**2))), seconds)


def cost() -> None:
    columns = "fit, s", "dump over table", "1,000 curves, ms", "the same in scikit-learn"
    columns += ("peak memory so far, MB",)
    start_table("Cost of 300 calls", "case", "outputs", *columns)
    for f, counts in ((ringing, (1000, 10_000)), (saturating, (10_000,))):
        for n_outputs in counts:
            case = CurveCase(partial(f, n_outputs=n_outputs), 3, "")
            model, seconds = timed(partial(fit_ours, case, 300))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            X, scores, basis = reduced(case, 300)
            process = partial(GaussianProcessRegressor, Matern(nu=2.5), optimizer=None)
            processes = [process().fit(X, y) for y in scores.T]

            def recipe(X, basis=basis, processes=processes):
                return basis.inverse_transform(np.transpose([p.predict(X) for p in processes]))

            points = np.random.default_rng(1).random((1000, 3))
            times = [
                1e3 * min(timed(partial(predict, points))[1] for _ in range(3))
                for predict in (model.predict, recipe)
            ]
            size = len(pickle.dumps(model)) / (8 * 300 * n_outputs)
            print_row(f.__name__, n_outputs, seconds, size, *times, peak)


if __name__ == "__main__":
    if "--cost" in sys.argv:
        cliffs()
        cost()
    else:
        accuracy(sys.argv[1:] or list(CASES))
