"""A simulator that fails in a quarter of its box, beside Gaussian processes on Sobol points.

python examples/benchmarks/failures.py
"""

import warnings

import numpy as np
from hard_simulators import quake_drift
from peer_process import process_of, sobol_points
from reporting import print_row, start_table
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import Matern

from skhpgsg import HPSparseGridInterpolator

CALLS, N_INPUTS = 300, 5


def main(seeds: range = range(2)) -> None:
    X = np.random.default_rng(0).random((2000, N_INPUTS))
    works = np.isfinite(y := quake_drift(X))

    def report(
        name: str, seed: int, failed: float, chances: np.ndarray, values: np.ndarray
    ) -> None:
        error = np.sqrt(np.mean((values - y)[works] ** 2)) / y[works].std()
        print_row(name, seed, failed, np.mean((chances > 0.5) == works), error)

    start_table("Drift in a quake", "method", "seed", "failed calls", "box misjudged", "error")
    for seed in seeds:
        fails = np.isnan(values := quake_drift(rows := sobol_points(N_INPUTS, CALLS, seed)))
        classifier = GaussianProcessClassifier(1.0 * Matern(np.ones(N_INPUTS), nu=2.5))
        chances = classifier.fit(rows, fails).predict_proba(X)[:, 1]
        report(
            "processes", seed, fails.mean(), chances, process_of(rows[~fails], values[~fails])(X)
        )
        for branches in ("auto", None):
            model = HPSparseGridInterpolator(
                branches=branches, max_evals=CALLS, w_max=0, on_error="skip", vectorized=True,
                random_state=seed,
            ).fit(quake_drift, [(0, 1)] * N_INPUTS)  # fmt: skip
            failed = len(model.failed_points_) / model.n_evals_
            report(f"{branches=}", seed, failed, model.predict_failure(X), model.predict(X))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
