"""asynchronous=True in fit, with real workers. Calls wait for each other, and never for a time."""

import itertools
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support import Recorder, cube, fit, rms_error

from skhpgsg import CachedFunction, EvaluationError, FailedPointsWarning, HPSparseGridInterpolator
from skhpgsg._loop.run import Run
from skhpgsg._loop.validation import TO_CONFIRM
from skhpgsg.problems import f1

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")

PATIENCE = 60  # seconds after which a call that waits in vain fails its test


def threads(count):
    return joblib.parallel_config(backend="threading", n_jobs=count)


def logged(folder, then="pass"):
    """Return the source of an f whose call at the centre lasts until 40 others have begun."""
    return textwrap.dedent(f"""
        import os, pathlib, time
        def f(x):
            log = pathlib.Path({str(folder)!r}) / "calls"
            with log.open("a") as file:
                print(*x.tolist(), file=file)
            count, end = lambda: log.read_text().count("\\n"), time.time() + {PATIENCE}
            while (x == 0.5).all() and count() <= 40:
                assert time.time() < end
                time.sleep(0.01)
            {then}
            return abs(x[0] - 0.3) + x[1] ** 2
    """)


def defined(source):
    exec(source, names := {"__name__": "__main__"})
    return names["f"]


def assert_each_was_called_once(model, folder):
    calls = np.loadtxt(folder / "calls")
    assert len(calls) == model.n_evals_ == model.max_evals
    assert_allclose(np.unique(calls, axis=0), model.X_train_, rtol=0)
    assert_allclose(model.y_train_, abs(model.X_train_[:, 0] - 0.3) + model.X_train_[:, 1] ** 2)
    assert rms_error(model, lambda X: abs(X[:, 0] - 0.3) + X[:, 1] ** 2) < 3e-3


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_a_long_first_call_holds_up_no_other_worker(backend, tmp_path):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        model = fit(defined(logged(tmp_path)), cube(2), 120, asynchronous=True)
    assert_each_was_called_once(model, tmp_path)


def test_a_worker_that_joins_a_cluster_gets_points(tmp_path):
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    options |= {"dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster):

        def grow_after_the_first_call():
            while not (tmp_path / "calls").exists():
                time.sleep(0.01)
            cluster.scale(3)

        threading.Thread(target=grow_after_the_first_call, daemon=True).start()
        with joblib.parallel_config(backend="dask"):
            model = fit(defined(logged(tmp_path)), cube(2), 120, asynchronous=True)
    assert_each_was_called_once(model, tmp_path)


def test_after_a_kill_only_the_calls_in_flight_are_paid_again(tmp_path):
    source = logged(
        tmp_path, "os.environ.get('DOOMED') and count() > 70 and os.kill(os.getpid(), 9)"
    )
    script = f"""{source}
import joblib, skhpgsg
cached = skhpgsg.CachedFunction(f, {str(tmp_path / "cache")!r}, name="f")
with joblib.parallel_config(backend="threading", n_jobs=3):
    model = skhpgsg.HPSparseGridInterpolator(max_evals=120, w_max=0, asynchronous=True)
    model.fit(cached, {cube(2)})
"""
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | {"DOOMED": "1"})
    assert done.returncode == -signal.SIGKILL
    f = Recorder(lambda X: abs(X[:, 0] - 0.3) + X[:, 1] ** 2)
    cached = CachedFunction(f, tmp_path / "cache", name="f", verify=False)
    stored = cached.rows()[0]
    assert len(stored) >= len(np.loadtxt(tmp_path / "calls")) - 2 * 3
    model = fit(cached, cube(2), 120, asynchronous=True, vectorized=True, random_state=1)
    assert len(f.points) == 120 - len(stored)
    assert_allclose(np.unique(np.vstack([stored, f.points]), axis=0), model.X_train_, rtol=0)
    assert rms_error(model, f.f) < 3e-3


def test_a_converged_fit_that_is_run_again_keeps_its_validation(tmp_path):
    f = Recorder(f1)
    cached = CachedFunction(f, tmp_path / "cache", name="f", verify=False)
    model = HPSparseGridInterpolator(asynchronous=True, w_max=1e-2, vectorized=True)
    with threads(4):
        n_paid = model.fit(cached, cube(2)).n_evals_
        assert model.fit(cached, cube(2)).converged_
    assert len(f.points) - n_paid < TO_CONFIRM and not f.has_repeats


@pytest.mark.parametrize("culprit", ["f", "learning"])
def test_calls_in_flight_are_kept_when_the_fit_fails(culprit, monkeypatch):
    has_failed, returned, advance = threading.Event(), [], Run.advance

    def fail():
        has_failed.set()
        raise RuntimeError("at fault")

    def f(x):
        if (x == 0.5).all():
            assert has_failed.wait(PATIENCE)
        elif culprit == "f" and len(returned) > 20:
            fail()
        returned.append(x)
        return x[0]

    if culprit == "learning":
        monkeypatch.setattr(Run, "advance", lambda *a: fail() if returned[20:] else advance(*a))
    model = HPSparseGridInterpolator(max_evals=80, w_max=0, asynchronous=True, warm_start=True)
    with threads(4), pytest.raises((EvaluationError, RuntimeError), match="at fault"):
        model.fit(f, cube(2))
    monkeypatch.undo()
    again = Recorder(lambda X: X[:, 0])
    model.set_params(vectorized=True).fit(again, cube(2))
    assert len(again.points) == 80 - len(returned)


def test_a_point_that_kills_its_worker_costs_no_other_point():
    def f(x):
        return os._exit(1) if x[0] == 0.25 else np.exp(x[0])

    with joblib.parallel_config(backend="multiprocessing"), pytest.warns(FailedPointsWarning):
        model = fit(f, cube(1), 30, asynchronous=True, on_error="skip", n_jobs=2)
    assert model.failed_points_.tolist() == [[0.25]] and model.n_evals_ == 30


def test_quick_failures_do_not_end_a_fit_whose_successes_are_slow():
    failures, enough = itertools.count(1), threading.Event()

    def f(x):
        if x[0] >= 0.5 and x[1] >= 0.5:
            assert enough.wait(PATIENCE)
            return x[0]
        if next(failures) >= 32:
            enough.set()
        return np.nan

    with threads(40), pytest.warns(FailedPointsWarning):
        assert fit(f, cube(2), 100, asynchronous=True, on_error="skip").n_evals_ == 100
    with threads(4), pytest.raises(EvaluationError, match=r"f failed at all [34]\d points"):
        fit(lambda x: np.nan, cube(2), 1000, asynchronous=True, on_error="skip")


@pytest.mark.parametrize("takes_batches", [False, True])
def test_finding_out_how_to_call_f_repeats_one_call_at_most(takes_batches):
    paid, others_have_run = [], threading.Event()

    def f(x):
        a, b = (x[:, 0], x[:, 1]) if takes_batches else x.T
        paid.extend(np.atleast_2d(x))
        if len(paid) >= 4:
            others_have_run.set()
        assert others_have_run.wait(PATIENCE)
        return np.transpose([a + b, a * b])  # as many outputs as inputs leave the first in doubt

    with threads(4):
        model = fit(f, cube(2), 40, asynchronous=True)
    assert len(paid) == 40 + (not takes_batches)
    assert_allclose(model.y_train_[:, 1], model.X_train_.prod(axis=1))


def test_values_of_a_misread_batch_function_are_not_kept(tmp_path):
    f = CachedFunction(lambda X: np.cumsum(X, axis=0), tmp_path / "cache")
    with threads(4), pytest.raises(EvaluationError, match="Set vectorized"):
        fit(f, [(1, 2)] * 2, 40, asynchronous=True)
    assert len(f.rows()[0]) == 0


def test_without_workers_it_converges_like_a_fit_in_batches():
    ours, usual = (
        HPSparseGridInterpolator(asynchronous=each, w_max=1e-2).fit(f1, cube(2))
        for each in (True, False)
    )
    assert ours.converged_ and ours.n_evals_ < 1.5 * usual.n_evals_
    assert rms_error(ours, f1) < 1e-2


def test_asynchronous_must_be_a_boolean():
    with pytest.raises(ValueError, match="asynchronous must be True or False"):
        fit(f1, cube(2), 10, asynchronous="yes")


@pytest.mark.parametrize("calls", [20, 60])
def test_a_rerun_from_the_cache_knows_where_f_raised(tmp_path, calls):
    def f(x):
        if x[0] + x[1] > 1.4:
            raise RuntimeError("too hot")
        return x[0] + x[1] ** 2

    cached, settings = CachedFunction(f, tmp_path / "cache"), {"on_error": "skip"}
    with pytest.warns(FailedPointsWarning, match="it raised RuntimeError.'too hot'"):
        first = fit(cached, cube(2), 60, asynchronous=True, **settings)
    with pytest.warns(FailedPointsWarning):
        again = fit(cached, cube(2), calls, asynchronous=True, **settings)
    assert_allclose(again.failed_points_, first.failed_points_, rtol=0)
    assert again.failure_probability() == pytest.approx(0.18, abs=0.04)
    assert np.isfinite(cached.rows()[1]).all()
    X, y = cached.rows(with_exceptions=True)
    assert_array_equal(X[np.isnan(y)], first.failed_points_)
    assert_array_equal(y[~np.isnan(y)], cached.rows()[1])


def test_cached_values_that_are_also_known_cost_nothing(tmp_path):
    cached = CachedFunction(lambda x: np.sin(3 * x[0]) * abs(x[1] - 0.3), tmp_path / "cache")
    fit(cached, cube(2), 30)
    model = HPSparseGridInterpolator(max_evals=15, w_max=0, asynchronous=True)
    model.fit(cached, cube(2), known=cached.rows())
    assert model.n_evals_ == 15 and len(cached.rows()[1]) == 45
