"""The Regressor on scattered data, beside other regressors.

python examples/benchmarks/regression.py [accuracy] [branches] [cost]
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from cases import Case, borehole, friedman
from joblib import Parallel, delayed
from kinked import HELD_OUT_KINKED, HELD_OUT_SMOOTH
from reporting import geometric_mean, print_row, start_table
from scipy.interpolate import RBFInterpolator
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import cross_val_score
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from skhpgsg import HPSparseGridRegressor
from skhpgsg.problems import f0, f1, f2, f3


class GaussianProcess(RegressorMixin, BaseEstimator):
    """Matern 5/2 with a length per input, tuned on 600 rows and then fitted to all."""

    def fit(self, X, y):
        kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=2.5) + WhiteKernel(0.01)
        kernel = GaussianProcessRegressor(kernel).fit(X[:600], y[:600]).kernel_
        self.model_ = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
        return self

    def predict(self, X):
        return np.concatenate([self.model_.predict(part) for part in np.array_split(X, 10)])


class ThinPlateSpline(RegressorMixin, BaseEstimator):
    """RBFInterpolator, with its smoothing chosen on held-out rows."""

    def fit(self, X, y):
        cut = min(1500, 3 * len(X) // 4)

        def misfit(smoothing):
            trial = RBFInterpolator(X[:cut], y[:cut], smoothing=smoothing)
            return np.mean((trial(X[cut:]) - y[cut:]) ** 2)

        self.model_ = RBFInterpolator(X, y, smoothing=min(10.0 ** np.arange(-4, 5), key=misfit))
        return self

    def predict(self, X):
        return self.model_(X)


def standardised(regressor):
    return TransformedTargetRegressor(
        make_pipeline(StandardScaler(), regressor), transformer=StandardScaler()
    )


MODELS = {
    "skhpgsg": HPSparseGridRegressor(),
    'branches="auto"': HPSparseGridRegressor(branches="auto"),
    "gradient boosting": HistGradientBoostingRegressor(max_iter=500, random_state=0),
    "Gaussian process": standardised(GaussianProcess()),
    "MLP": standardised(
        MLPRegressor(hidden_layer_sizes=(100, 100), max_iter=500, tol=1e-5, random_state=0)
    ),
    "RBF": standardised(ThinPlateSpline()),
}
CASES = [
    Case(name, f, n_inputs, ())
    for name, f, n_inputs in [
        ("f0", f0, 2), ("f1", f1, 2), ("f2", f2, 5), ("f1", f1, 10), ("Friedman", friedman, 10),
        ("f3", f3, 2), ("borehole", borehole, 8),
        ("oblique kink", lambda X: np.abs(X.sum(axis=1) - 2.8), 6),
    ]
]  # fmt: skip


def trial(model, case: Case, n_rows: int, noise: float = 0.05) -> tuple[float, float]:
    """Return the error against the noise-free f over its deviation, and the seconds to fit."""
    rng = np.random.default_rng(1)
    X = rng.random((n_rows, case.n_inputs))
    deviation = case.f(X).std()
    y = case.f(X) + noise * deviation * rng.standard_normal(n_rows)
    start = time.perf_counter()
    fitted = clone(model).fit(X, y)
    seconds = time.perf_counter() - start
    return case.error(fitted.predict) / deviation, seconds


def accuracy() -> None:
    start_table("5,000 rows with 5% noise: error (seconds to fit)", "function", "inputs", *MODELS)
    for case in CASES:
        results = [trial(model, case, 5000) for model in MODELS.values()]
        print_row(case.name, case.n_inputs, *(f"{e:.3f} ({seconds:.1f})" for e, seconds in results))
    scores = [cross_val_score(each, *load_diabetes(return_X_y=True)) for each in MODELS.values()]
    print_row("diabetes, 5-fold R²", 10, *(f"{each.mean():.2f}" for each in scores))

    sizes = (500, 2000, 8000)
    start_table(
        "Without noise: error by the number of rows", "function", "inputs", *map(str, sizes)
    )
    for case in CASES[:5]:
        errors = (trial(MODELS["skhpgsg"], case, n_rows, noise=0)[0] for n_rows in sizes)
        print_row(case.name, case.n_inputs, *(f"{error:.1e}" for error in errors))


def against_the_grid(case: Case) -> tuple[float, float]:
    with threadpool_limits(1):
        error, seconds = trial(MODELS['branches="auto"'], case, 1000)
        return error / trial(MODELS["skhpgsg"], case, 1000)[0], seconds


def branches() -> None:
    start_table(
        '1,000 rows with 5% noise: error with branches="auto" over that without', "functions",
        "count", "geometric mean", "worst", "median seconds",
    )  # fmt: skip
    others = [case for case in CASES if case.name in ("f1", "f2", "f3")] + HELD_OUT_SMOOTH[:7]
    for name, cases in (("curved kinks", HELD_OUT_KINKED[:11]), ("smooth or along axes", others)):
        ratios, seconds = np.transpose(Parallel(-1)(map(delayed(against_the_grid), cases)))
        print_row(name, len(cases), geometric_mean(ratios), ratios.max(), np.median(seconds))


def cost_of(name: str, n_rows: int) -> tuple[float, float, int]:
    with threadpool_limits(1):
        trial(MODELS[name], CASES[1], 200)  # loads the kernels
        error, seconds = trial(MODELS[name], CASES[3], n_rows)
    return error, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000


def cost() -> None:
    start_table(
        "Cost on f1 with 10 inputs and 5% noise, beside gradient boosting", "rows", "error",
        "boosting's", "fit, s", "over boosting's", "peak memory, MB", "over boosting's",
    )  # fmt: skip
    for n_rows in (100_000, 200_000):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as processes:
            names = ["skhpgsg", "gradient boosting"] * 3  # in turns, each in a fresh process
            runs = np.array(list(processes.map(cost_of, names, [n_rows] * len(names))))
        (error, seconds, memory), peers_error = np.median(runs[::2], axis=0), runs[1, 0]
        _, slower, larger = np.median(runs[::2] / runs[1::2], axis=0)
        print_row(f"{n_rows:,}", error, peers_error, seconds, slower, round(memory), larger)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    parts = {"cost": cost, "accuracy": accuracy, "branches": branches}
    for part in sys.argv[1:] or parts:
        parts[part]()
