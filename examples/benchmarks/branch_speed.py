"""Speed of the branch model beside scikit-learn's Gaussian process: 300 rows in 4 inputs.

python examples/benchmarks/branch_speed.py
"""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from cases import Case
from kinked import HELD_OUT_KINKED, KINKED
from reporting import best_time, compare_times, print_row, start_table
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from threadpoolctl import threadpool_limits

from skhpgsg import HPSparseGridInterpolator

NAMES = ("oblique kink", "valve", "clip #2", "nested #6", "min of 3 #9", "regulated pipe")


def compare(case: Case) -> None:
    X = np.random.default_rng(0).random((1_000_000, 4))
    model = HPSparseGridInterpolator(branches="auto", max_evals=300, w_max=0)
    kernel = ConstantKernel() * Matern(np.ones(4), nu=2.5)
    peer = GaussianProcessRegressor(
        kernel, n_restarts_optimizer=2, normalize_y=True, random_state=0
    )
    fit_seconds, _, fit_ratio = compare_times(
        partial(model.fit, case.f, case.bounds), partial(peer.fit, X[:300], case.f(X[:300])), 0
    )
    _, seconds, speed_up = compare_times(
        partial(peer.predict, X[:20_000]), partial(model.predict, X[:20_000]), 2
    )
    one = best_time(lambda: [model.predict(point) for point in X[:1000, None]]) / 1000
    tracemalloc.start()
    extra = -model.predict(X).nbytes + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print_row(case.name, fit_seconds, fit_ratio, 50 * seconds, speed_up, 1e6 * one, extra / 1e6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    start_table(
        "On one thread", "function", "fit, s", "over the peer's", "predict, µs/point", "speed-up",
        "one point, µs", "memory for a million rows beyond the output, MB",
    )  # fmt: skip
    with threadpool_limits(1):
        for case in KINKED + HELD_OUT_KINKED:
            if case.name in NAMES and case.n_inputs == 4:
                compare(case)
