"""How time and memory grow, and what start-up costs. Each measurement has a process of its own.

python examples/benchmarks/scaling.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from reporting import print_row, start_table

PRELUDE = """
import resource, time, tracemalloc
import numpy as np
from skhpgsg import HPSparseGridInterpolator
from skhpgsg.problems import f1

def fit(calls, n_inputs):
    return HPSparseGridInterpolator(max_evals=calls, w_max=0).fit(f1, [(0, 1)] * n_inputs)
"""

FIT = """
fit(200, 2).predict(np.zeros((10, 2)))
start = time.perf_counter()
model = fit({calls}, {n_inputs})
seconds = time.perf_counter() - start
X = np.random.default_rng(0).random(({rows}, {n_inputs}))
model.predict(X[:10])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
tracemalloc.start()
values = model.predict(X)
print(seconds, peak, (tracemalloc.get_traced_memory()[1] - values.nbytes) / 1e6)
"""

ANALYSIS = """
from skhpgsg.problems import {name}
from reporting import compare_times

small, large = (
    HPSparseGridInterpolator(max_evals=calls, w_max=0).fit({name}, [(0, 1)] * {n_inputs})
    for calls in (10_000, 100_000)
)
small.sobol_indices()
slow, fast, ratio = compare_times(large.sobol_indices, small.sobol_indices, seconds=3)
print(fast, slow, ratio)
"""

START_UP = """
import time
import numpy as np, sklearn.base
start = time.perf_counter()
import skhpgsg
imported = time.perf_counter()
model = skhpgsg.HPSparseGridInterpolator().fit(skhpgsg.problems.f1, [(0, 1)] * 2)
model.predict(np.zeros((1, 2))), model.predict(np.zeros((100, 2)))
print(imported - start, time.perf_counter() - imported)
"""


def measure(code: str, **environment: str) -> list[float]:
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command,
        env=os.environ | environment,
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]


if __name__ == "__main__":
    start_table(
        "Start-up", "process", "import beyond scikit-learn's, s", "first fit and predict, s"
    )
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first", "later"):
            print_row(process, *measure(START_UP, NUMBA_CACHE_DIR=cache))

    start_table(
        "Large fits of f1", "inputs", "calls", "fit, s", "peak memory, MB", "rows predicted",
        "predict's memory beyond its output, MB",
    )  # fmt: skip
    sizes = [(10, 10**4, 10**5), (10, 10**4, 10**6), (10, 10**5, 10**5), (10, 10**6, 10**5)]
    for n_inputs, calls, rows in [*sizes, (1000, 5000, 10**4)]:
        seconds, peak, extra = measure(
            PRELUDE + FIT.format(calls=calls, n_inputs=n_inputs, rows=rows)
        )
        print_row(n_inputs, f"{calls:,}", seconds, round(peak), f"{rows:,}", round(extra))

    start_table("Sobol indices", "function", "inputs", "10,000 calls, s", "100,000, s", "ratio")
    for name, n_inputs in [("f1", 10), ("f1", 50), ("f2", 5), ("f0", 2)]:
        print_row(name, n_inputs, *measure(PRELUDE + ANALYSIS.format(name=name, n_inputs=n_inputs)))
