"""asynchronous=True beside batches, when calls differ in length.

python examples/benchmarks/asynchronous.py [part ...]

The parts are listed at the end. "dask" needs dask.distributed.
"""

import heapq
import sys
import time
import zlib
from typing import Any, NamedTuple

import cases
import joblib
import kinked
import numpy as np
from cases import Case
from reporting import geometric_mean, print_row, start_table

from skhpgsg import HPSparseGridInterpolator

SIGMA = 0.8  # of the logarithm of a call's length, whose median is 1
FLOOR = 1e-5  # of an error over the deviation of f; below it, ratios mean nothing
GRID_CASES = cases.VARIED + cases.HELD_OUT
KINKED_CASES = [kinked.draw_kinked(kinked.TANGLED + number)[0] for number in range(6)]


class Result(NamedTuple):
    utilisation: float
    error: float  # RMS, over the deviation of f
    seconds: float  # of our own computing


def simulate(case: Case, n_workers: int, calls: int, seed: int, **options: Any) -> Result:
    """Run a campaign on a simulated clock, on which our own computing takes no time."""
    model = HPSparseGridInterpolator(max_evals=calls, w_max=0, random_state=seed, **options)
    rng, now, work, started = np.random.default_rng(seed), 0.0, 0.0, time.process_time()
    running: list[tuple[float, tuple[float, ...]]] = []
    model.start(case.bounds)
    while True:
        if model.asynchronous:
            points = model.ask(n_workers - len(running))
        else:
            busy = {point for _, point in running}
            points = [x for x in model.ask(n_workers).tolist() if tuple(x) not in busy]
            points = points[: n_workers - len(running)]
        for point, length in zip(points, rng.lognormal(0, SIGMA, len(points)), strict=True):
            heapq.heappush(running, (now + length, tuple(point)))
            work += length
        if not running:
            break
        now, point = heapq.heappop(running)
        model.tell([point], case.f(np.array([point])))
    seconds = time.process_time() - started
    X = np.random.default_rng(0).random((5000, case.n_inputs))
    y = case.f(X)
    error = np.sqrt(np.mean((model.predict(X) - y) ** 2)) / y.std()
    return Result(work / (n_workers * now), max(float(error), FLOOR), seconds)


def never_idle(n_workers: int, calls: int, seed: int) -> float:
    """Return the utilisation if every free worker gets a call at once. The last calls limit it."""
    lengths, ends = np.random.default_rng(seed).lognormal(0, SIGMA, calls), [0.0] * n_workers
    for length in lengths:
        heapq.heapreplace(ends, ends[0] + length)
    return lengths.sum() / (n_workers * max(ends))


def compare(some: list[Case], branches: str | None, calls: int, n_workers: int) -> None:
    ours, batches = (
        [
            simulate(case, n_workers, calls, seed, branches=branches, asynchronous=asynchronous)
            for seed, case in enumerate(some)
        ]
        for asynchronous in (True, False)
    )
    ratios = [a.error / b.error for a, b in zip(ours, batches, strict=True)]
    shares = [[each.utilisation for each in runs] for runs in (batches, ours)]
    shares.append([never_idle(n_workers, calls, seed) for seed in range(len(some))])
    busy = (f"{np.mean(each):.0%}" for each in shares)
    milliseconds = float(np.mean([1000 * each.seconds / calls for each in ours]))
    errors = geometric_mean(ratios), float(np.median(ratios)), max(ratios)
    print_row(branches, len(some), calls, n_workers, *busy, *errors, milliseconds)


def start_comparison(title: str) -> None:
    columns = "branches", "functions", "calls", "workers", "busy in batches", "busy", "at most"
    start_table(
        title, *columns, "error ratio: geometric mean", "median", "worst", "own ms per call"
    )


def branches() -> None:
    start_comparison("32 workers, with branches")
    compare(KINKED_CASES, "auto", 300, 32)
    compare(KINKED_CASES[:2], "auto", 1000, 32)


def grid() -> None:
    start_comparison("32 workers, the grid")
    compare(GRID_CASES, None, 300, 32)
    compare(GRID_CASES, None, 1000, 32)


def workers() -> None:
    start_comparison("8 to 512 workers")
    for n_workers in (8, 128):
        compare(GRID_CASES[::6], None, 1000, n_workers)
    compare(GRID_CASES[:1], None, 1000, 512)


def dask(n_workers: int = 32, calls: int = 300, median_seconds: float = 5.0) -> None:
    from dask.distributed import Client, LocalCluster

    def length(x: np.ndarray) -> float:
        return median_seconds * np.random.default_rng(zlib.crc32(x.tobytes())).lognormal(0, SIGMA)

    def f(x: np.ndarray) -> float:
        time.sleep(length(x))
        return float(np.abs(x - 0.3).max() + x.prod())

    model = HPSparseGridInterpolator(branches="auto", max_evals=40, w_max=0, asynchronous=True)
    model.fit(KINKED_CASES[0].f, KINKED_CASES[0].bounds)  # loads the kernels
    options = {"threads_per_worker": n_workers, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(1, **options) as cluster, Client(cluster) as client:
        client.run(lambda: __import__("skhpgsg").__name__)
        with joblib.parallel_config(backend="dask"):
            started = time.perf_counter()
            model.set_params(max_evals=calls).fit(f, [(0, 1)] * 3)
            seconds = time.perf_counter() - started
    start_table("A local Dask cluster", "workers", "calls", "seconds", "busy")
    busy = sum(map(length, model.X_train_)) / (n_workers * seconds)
    print_row(n_workers, calls, seconds, f"{busy:.0%}")


PARTS = {"branches": branches, "grid": grid, "workers": workers, "dask": dask}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
