"""Workers that die, lag behind, or are not there yet, with real processes."""

import importlib
import os
import re
import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import dask
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same_model, cube, fit, run_python

from skhpgsg import CachedFunction, EvaluationError, FailedPointsWarning
from skhpgsg._sampling.cluster import Cluster
from skhpgsg._sampling.messages import WorkerDied

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*multi-threaded:DeprecationWarning", "ignore:The cache file .* under another key"
)


@pytest.fixture
def simulator(tmp_path, monkeypatch):
    """Return a function that writes and loads a module which workers can import."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def write(source, load=True):
        (tmp_path / "plant.py").write_text(source)
        importlib.invalidate_caches()
        return importlib.reload(importlib.import_module("plant")) if load else None

    yield write
    sys.modules.pop("plant", None)


class Unloadable:
    def __init__(self, crashes=False):
        self.crashes = crashes

    def __reduce__(self):
        return (os._exit, (1,)) if self.crashes else (importlib.import_module, ("no_such_solver",))

    def __call__(self, x):
        return x[0]


def deadly_at(*places):
    def f(x):
        if x[0] in places:
            os._exit(1)
        return np.exp(x[0])

    return f


@pytest.mark.slow
def test_a_point_that_kills_a_loky_worker_can_be_skipped():
    with pytest.warns(FailedPointsWarning):
        model = fit(deadly_at(0.25), cube(1), 12, n_jobs=2, on_error="skip")
    assert model.failed_points_.tolist() == [[0.25]] and model.n_evals_ == 12


def test_a_dead_worker_under_multiprocessing_loses_no_other_value(tmp_path):
    f = CachedFunction(deadly_at(0.25), tmp_path / "cache")
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        with pytest.raises(EvaluationError, match=r"worker died.*Finished values are kept"):
            fit(f, cube(1), 12)
        with pytest.warns(FailedPointsWarning):
            model = fit(f, cube(1), 12, on_error="skip")
        with pytest.raises(EvaluationError, match="cannot be loaded in a worker, which dies"):
            fit(Unloadable(crashes=True), cube(1), 12, on_error="skip")
    assert model.failed_points_.tolist() == [[0.25]]
    assert len(f.rows()[1]) == 11


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_an_f_that_cannot_travel_fails_at_once(backend):
    lock = threading.Lock()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        with pytest.raises(EvaluationError, match=r"^f cannot be loaded.*no_such_solver") as caught:
            fit(Unloadable(), cube(1), 50, on_error="skip")
        with pytest.raises(EvaluationError, match=r"^f cannot be pickled.*lock.*threading"):
            fit(lambda x: lock.locked(), cube(1), 50, on_error="skip")
    assert "kept" not in str(caught.value)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("vectorized", [False, True])
def test_sys_exit_is_a_failure(n_jobs, vectorized):
    def f(x):
        return sys.exit(3) if (x == 0.25).any() else np.exp(x)

    options = {"n_jobs": n_jobs, "vectorized": vectorized}
    with pytest.raises(EvaluationError, match=r"x = \[0\.25\]: it called sys\.exit\(3\)"):
        fit(f, cube(1), 12, **options)
    with pytest.warns(FailedPointsWarning):
        assert fit(f, cube(1), 12, on_error="skip", **options).failed_points_.tolist() == [[0.25]]


def test_sys_exit_in_a_signal_handler_still_ends_the_program():
    earlier = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(143))
    try:
        with pytest.raises(SystemExit):
            fit(lambda x: signal.raise_signal(signal.SIGUSR1), cube(1), 12, on_error="skip")
    finally:
        signal.signal(signal.SIGUSR1, earlier)


PLANT = "K = {}\ndef scale(t): return {} * K * t\ndef f(x): return scale(x[0])\n"
BUSY_PLANT = """
import os
PID, calls = os.getpid(), []
def scale(t): return t
def f(x):
    calls.append((PID, len(calls)))
    return scale(x[0])
"""


@pytest.mark.slow
def test_loky_workers_never_run_an_old_module(simulator, tmp_path):
    def attempt(f):
        try:
            return f([1])
        except EvaluationError as error:
            return str(error)

    get_reusable_executor().shutdown()  # workers from earlier tests lack the module's folder
    f = CachedFunction(simulator(PLANT.format(1, 1)).f, tmp_path / "cache")
    assert fit(f, cube(1), 5, n_jobs=2).predict([[1]]) == 1
    f = CachedFunction(simulator(PLANT.format(50, 1)).f, tmp_path / "cache")
    # A parallel search sends f to the same workers, of which one may not have imported it yet.
    replies = joblib.Parallel(2, max_nbytes=None)(joblib.delayed(attempt)(f) for _ in range(8))
    assert all(each == 50 or "old version of plant.K" in each for each in replies)
    assert fit(f, cube(1), 30, n_jobs=2).predict([[1]]) == 50
    assert_allclose(f(X := np.linspace(0, 1, 5)[:, None]), 50 * X[:, 0])


STATEFUL_PLANT = """
import numpy as np, pandas as pd
from scipy import stats
TABLE, NORMAL, LARGE = pd.DataFrame({"k": [2.0]}), stats.norm(1), np.ones(1_100_000)
memo, mesh, generated = {}, None, {}
exec(f"def same(x_{id(memo)}): return x_{id(memo)}", generated)  # as sympy.lambdify names them
same = generated["same"]
class Pipe:
    k = 1
def f(x):
    global mesh
    mesh = mesh or [1]
    k = TABLE["k"][0] * NORMAL.mean() * LARGE[-1] * Pipe.k * mesh[0]
    return memo.setdefault(x[0], 1) * k * same(x[0])
"""


@pytest.mark.slow
def test_a_workers_value_is_served_only_if_its_key_agrees(simulator, tmp_path):
    get_reusable_executor().shutdown()
    plant = simulator(STATEFUL_PLANT)
    plant.mesh = [1]  # as after a trial call
    f = CachedFunction(plant.f, tmp_path / "cache", verify=False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        for calls in (3, 5):
            fit(f, cube(1), calls, n_jobs=2)
    plant.TABLE["k"] *= 25
    plant.NORMAL, plant.LARGE[-1], plant.Pipe.k = stats.norm(2), 3, 5
    names = "plant.LARGE, plant.NORMAL, plant.Pipe, plant.TABLE, which has another value"
    with pytest.warns(UserWarning, match=names) as caught:
        fit(f, cube(1), 3, n_jobs=2)
    assert f([1]) == 2 * 25 * 2 * 3 * 5
    name = re.search(r"name='(\w+)'", str(caught[0].message))[1]
    assert CachedFunction(np.negative, f.path, name=name, verify=False)([1]) == 2
    plant.TABLE["k"], plant.NORMAL, plant.LARGE[-1], plant.Pipe.k = 2.0, stats.norm(1), 1, 1
    plant.memo.clear()
    assert f([0.5]) == 1 and not plant.memo


SPAWNING = """
import joblib, multiprocessing, sys
from skhpgsg import CachedFunction, HPSparseGridInterpolator
K = 2
def f(x): return K * x[0]
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    K, cached, sys.stderr = 50, CachedFunction(f, "cache"), sys.stdout
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        HPSparseGridInterpolator(max_evals=1, q_min=0).fit(cached, [(0, 2)])
    print(cached([1]))
"""


@pytest.mark.slow
def test_a_scripts_global_that_spawned_workers_lack_is_noticed(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNING)
    printed = run_python(
        "import runpy; runpy.run_path('script.py', run_name='__main__')", cwd=tmp_path
    )
    assert "f uses __main__.K, which has another" in printed and printed.endswith("50.0\n")


@pytest.mark.slow
def test_a_dask_cluster_that_starts_late_and_loses_workers(simulator, tmp_path):
    marker, parent, ballast = tmp_path / "killed", os.getpid(), np.ones(20_000)

    def f(x):
        assert os.getpid() != parent
        if x[0] == 0.75 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return np.exp(x[0]) * ballast[0]

    def deadly_and_logged(x):
        with log.open("a") as file:
            file.write(".")
        return deadly(x)

    log, deadly = tmp_path / "calls", deadly_at(0.25)
    simulator("")  # workers take the path to it as they start
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "200s"}),  # slow restarts
        LocalCluster(n_workers=0, silence_logs=100, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        with (
            joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.1),
            pytest.warns(UserWarning, match="no workers"),
            pytest.raises(TimeoutError, match="no worker for"),
        ):
            fit(f, cube(1), 12)
        threading.Timer(0.5, cluster.scale, [1]).start()
        with pytest.warns(UserWarning, match="no workers. Waiting"):
            model = fit(f, cube(1), 12)
        with pytest.warns(FailedPointsWarning):
            survivor = fit(deadly_and_logged, cube(1), 12, on_error="skip")
        assert len(log.read_text()) == 11 + 2
        with pytest.raises(EvaluationError, match=r"^f cannot be loaded.*no_such_solver"):
            fit(Unloadable(), cube(1), 12, on_error="skip")
        plant = simulator(BUSY_PLANT)  # newer than the worker, but not outdated
        for _ in range(2):
            with pytest.warns(UserWarning, match=r"plant\.PID, which has another value"):
                assert fit(plant.f, cube(1), 3).predict([[1]]) == 1
        with pytest.raises(EvaluationError, match=r"old version of .*plant\.scale.*restart"):
            fit(simulator(PLANT.format(1, 50)).f, cube(1), 3)
    assert marker.exists() and survivor.failed_points_.tolist() == [[0.25]]
    assert_same_model(model, fit(deadly_at(), cube(1), 12))


@pytest.mark.parametrize("has_died", [False, True])
def test_a_cluster_without_workers_advises_a_timeout_only_after_a_death(has_died):
    backend = SimpleNamespace(client=SimpleNamespace(nthreads=dict), wait_for_workers_timeout=0)
    cluster = Cluster(np.sum, backend, None)
    if has_died:
        cluster._explain(WorkerDied())
    with pytest.warns(UserWarning, match="no workers") as caught:
        assert cluster.size == 1
    assert ("timeout=" in str(caught[0].message)) == has_died
