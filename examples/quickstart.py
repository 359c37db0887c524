"""Fit a function with kinks, and print the calls, the error and the speed of prediction."""

import time

import numpy as np

from skhpgsg import HPSparseGridInterpolator


def flow(X):
    """Flow through a valve that opens at a pressure of 2.3 and saturates at a capacity."""
    pressure, capacity = X[:, 0], X[:, 1]
    return np.minimum(np.maximum(pressure - 2.3, 0) * np.sqrt(pressure), capacity)


bounds = [(1, 5), (3, 4)]
print("Fitting. The first run also compiles, which takes about half a minute.")
model = HPSparseGridInterpolator(branches="auto").fit(flow, bounds)

X = np.random.default_rng(0).uniform(*np.transpose(bounds), size=(100_000, 2))
model.predict(X[:100])
start = time.perf_counter()
predicted = model.predict(X)
seconds = time.perf_counter() - start

print(f"calls of f: {model.n_evals_}")
print(f"predictor:  {model.predictor_}")
print(f"RMS error:  {np.sqrt(np.mean((predicted - flow(X)) ** 2)):.1e}", end=" ")
print(f"(its own estimate: {model.error_estimate_:.1e})")
print(f"prediction: {len(X) / seconds:,.0f} points per second")
