"""Calls that hang, with real processes."""

import ctypes
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress

import joblib
import numpy as np
import psutil
import pytest
from dask.distributed import Client
from numpy.testing import assert_array_equal
from support import cube, fit

from skhpgsg import EvaluationError, HPSparseGridInterpolator
from skhpgsg._core.ledger import Ledger
from skhpgsg._sampling.sampler import Sampler

POINTS = np.arange(6.0)[:, None]


def stuck_at_one(folder):
    def f(x):
        with (folder / "calls").open("a") as log:
            print(x[0], file=log)
        if x[0] == 1:
            solver = subprocess.Popen(["sleep", "600"], start_new_session=True)
            orphan = subprocess.getoutput("sleep 600 >/dev/null 2>&1 & echo $!")
            (folder / "pids").write_text(f"{os.getpid()} {solver.pid} {orphan}")
            ctypes.PyDLL(None).sleep(600)  # compiled code that holds the GIL
        return os._exit(1) if x[0] == 5 else 2 * x[0]

    return f


def assert_all_ended(folder):
    for pid in map(int, (folder / "pids").read_text().split()):
        with suppress(psutil.NoSuchProcess):
            for _ in range(600):
                if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                    break
                time.sleep(0.05)
            else:
                pytest.fail(f"{psutil.Process(pid).cmdline()} still runs")


def assert_only_the_bad_calls_fail(folder, **options):
    ledger = Ledger(1)
    with Sampler(stuck_at_one(folder), ledger, timeout=1, skip_failures=True, **options) as sampler:
        sampler.evaluate(POINTS)
    assert_array_equal(ledger.values[ledger.find(POINTS), 0], [0, np.nan, 4, 6, 8, np.nan])
    assert sorted(np.loadtxt(folder / "calls")) == list(range(6))
    assert_all_ended(folder)


@pytest.mark.slow
def test_a_stuck_call_ends_with_its_programs_and_costs_no_other(tmp_path):
    assert_only_the_bad_calls_fail(tmp_path, n_jobs=2)


@pytest.mark.slow
def test_dask_ends_a_stuck_call_and_keeps_no_stored_result(tmp_path):
    def count_results(dask_scheduler):
        journals = [v for k, v in dask_scheduler.task_metadata.items() if "skhpgsg" in k]
        return sum(isinstance(note, bytes) for each in journals for note in each.values())

    options = {"n_workers": 1, "threads_per_worker": 1}
    with (
        Client(host="127.0.0.1", dashboard_address=None, **options) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_only_the_bad_calls_fail(tmp_path)
        counts = []

        def look():
            counts.append(client.run_on_scheduler(count_results))

        with Sampler(np.sum, Ledger(1), vectorized=False, on_progress=look) as sampler:
            for point in POINTS:
                sampler.evaluate(point[None])
    assert counts == [1] * len(POINTS)


def test_without_workers_it_stops_the_fit_and_keeps_the_values(tmp_path):
    model = HPSparseGridInterpolator(timeout=1, max_evals=3, w_max=0, warm_start=True)
    with pytest.raises(EvaluationError, match=r"\[1\.0\]: it took longer than timeout=1 s.*kept"):
        model.fit(stuck_at_one(tmp_path), cube(1))
    assert_all_ended(tmp_path)
    calls = []

    model.set_params(timeout=None).fit(lambda x: calls.append(x[0]) or 2 * x[0], cube(1))
    assert calls == [1]


def test_ctrl_c_ends_the_calls(tmp_path):
    def f(x, parent=os.getpid()):  # noqa: B008
        (tmp_path / "pids").write_text(str(os.getpid()))
        os.kill(parent, signal.SIGINT)
        time.sleep(600)

    with pytest.raises(KeyboardInterrupt):
        fit(f, cube(1), 3, timeout=600)
    assert_all_ended(tmp_path)


def test_threads_say_before_the_first_call_that_they_cannot():
    with (
        joblib.parallel_config(backend="threading"),
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match="timeout=5 has no effect"),
    ):
        fit(lambda x: sys.exit(), cube(1), 3, timeout=5, n_jobs=2)


@pytest.mark.parametrize("timeout", [0, -1, np.nan, True, "1 h"])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(ValueError, match="timeout must be None or a number of seconds"):
        fit(np.sum, cube(1), 3, timeout=timeout)
