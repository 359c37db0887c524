import functools
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from fixtures import simulator
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV
from support import Recorder, assert_same_model, cube, fit, uniform

from skhpgsg import CachedFunction, CacheError, HPSparseGridInterpolator, ValidationOnly
from skhpgsg._cache import format1, store
from skhpgsg.problems import f1

pytestmark = pytest.mark.filterwarnings("error:.*cache file")
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.sqlite"


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("verify", [False, True])
def test_each_later_fit_makes_no_call_but_one_check(path, verify):
    f = Recorder(f1)
    first = fit(CachedFunction(f, path), cube(2), 100)
    for _ in range(2):
        assert_same_model(fit(CachedFunction(f, path, verify=verify), cube(2), 100), first)
    assert_array_equal(CachedFunction(f, path, verify=verify)(first.knots_), first.values_)
    assert CachedFunction(f, path, verify=verify)(first.knots_[3]) == first.values_[3]
    assert len(f.points) == 100 + 2 * verify


SCRIPT = """
import os, threading, joblib, numpy as np
from skhpgsg import CachedFunction, HPSparseGridInterpolator
from skhpgsg.problems import f1

n_calls, last, lock, noise = 0, {}, threading.Lock(), np.random.default_rng()
names = {frozenset(["a", "b", str(n)]) for n in range(9)}

def f(x):
    global n_calls
    n_calls, last["x"] = n_calls + 1, x
    with lock, open("calls.log", "a") as log:
        log.write(".")
    if n_calls == 90:
        os.kill(os.getpid(), 9)
    return f1([last["x"]])[0] + 0 * len(names) * noise.random()

model = HPSparseGridInterpolator(max_evals=150, w_max=0)
joblib.dump(model.fit(CachedFunction(f, "cache.sqlite"), [(0, 1)] * 2), "model.joblib")
"""


@pytest.mark.slow
def test_after_a_kill_only_the_call_in_flight_is_paid_again(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    codes = [
        subprocess.run([sys.executable, "script.py"], cwd=tmp_path).returncode for _ in range(2)
    ]
    assert (
        codes == [-9, 0] and (tmp_path / "calls.log").stat().st_size == 150 + 1 + 1
    )  # and a check
    assert_same_model(joblib.load(tmp_path / "model.joblib"), fit(f1, cube(2), 150))


@pytest.mark.slow
def test_a_parallel_search_shares_one_file(path, tmp_path):
    log = tmp_path / "calls.log"

    def f(X):
        values = f1(X)
        with log.open("a") as file:
            file.write("." * len(X))
        return values

    X = uniform(cube(2), 50)
    model = HPSparseGridInterpolator(max_evals=200, w_max=0)
    grid = {"p_max": [2, 3, 4, 6], "strategy": ["greedy", "highest"]}
    search = GridSearchCV(model, grid, cv=ValidationOnly(), n_jobs=2, error_score="raise")
    search.fit(X, f1(X), f=CachedFunction(f, path), bounds=cube(2))
    assert log.stat().st_size < 9 * 200 / 2
    assert execute(path, "SELECT count(DISTINCT function) FROM evaluations") == [(1,)]
    assert_same_model(search.best_estimator_, fit(f1, cube(2), 200, **search.best_params_))


def write_text(path):
    path.write_text("pressure,flow\n" * 100)


def write_one_byte(path):
    path.write_text("\n")


def write_other_database(path):
    path.unlink()
    execute(path, "CREATE TABLE customers (name TEXT)")


def truncate(path):
    path.write_bytes(path.read_bytes()[:5000])


def flip_a_value(path):
    value = f1([[0.5, 0.5]]).tobytes()
    path.write_bytes(path.read_bytes().replace(value, value[:6] + b"\x00" + value[7:]))


def raise_version(path):
    execute(path, "PRAGMA user_version = 3")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (write_text, "not a skhpgsg cache"),
        (write_one_byte, "not a skhpgsg cache"),
        (write_other_database, "not a skhpgsg cache"),
        (truncate, "damaged"),
        (flip_a_value, "damaged"),
        (raise_version, "newer.*Upgrade"),
    ],
)
def test_an_unusable_file_is_refused_and_left_alone(path, spoil, message):
    fit(CachedFunction(f1, path), cube(2), 200)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(CacheError, match=message):
        fit(CachedFunction(f1, path), cube(2), 300)
    assert path.read_bytes() == before


def test_a_full_disk_loses_nothing(path, monkeypatch):
    connect = sqlite3.connect

    def connect_to_a_small_disk(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 8")
        return database

    f = Recorder(f1)
    model = HPSparseGridInterpolator(max_evals=600, w_max=0, warm_start=True)
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_to_a_small_disk)
        with pytest.raises(CacheError, match=r"disk is full.*Finished values are kept"):
            model.fit(CachedFunction(f, path), cube(2))
    assert execute(path, "PRAGMA integrity_check") == [("ok",)]
    model.fit(CachedFunction(f, path), cube(2))
    assert len(f.points) == 600 and not f.has_repeats


@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")
def test_a_returned_nan_is_stored_for_fits_that_skip(path):
    f = Recorder(lambda X: np.where(X[:, 0] == 0.25, np.nan, X[:, 0]))
    for _ in range(2):
        model = fit(CachedFunction(f, path, verify=False), cube(1), 20, on_error="skip")
    assert len(f.points) == 20 and model.failed_points_.tolist() == [[0.25]]


def test_a_locked_file_says_so_and_hears_an_interrupt(path, monkeypatch):
    f = CachedFunction(f1, path)
    expected = f([0.2, 0.3])
    monkeypatch.setattr(store, "_SECONDS_TO_WARN", 0)
    with closing(sqlite3.connect(path, check_same_thread=False)) as other:
        other.execute("BEGIN EXCLUSIVE")
        threading.Timer(0.6, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.warns(UserWarning, match="locked"), pytest.raises(KeyboardInterrupt):
            f([0.2, 0.3])
        with monkeypatch.context() as patch, pytest.raises(CacheError, match="been locked"):
            patch.setattr(store, "_SECONDS_TO_GIVE_UP", 0)
            f([0.2, 0.3])
        threading.Timer(0.6, other.rollback).start()
        with pytest.warns(UserWarning, match="locked"):
            assert f([0.2, 0.3]) == expected


def test_a_change_that_no_key_shows_is_found_by_the_check(path, tmp_path):
    gain, calls = tmp_path / "gain", []

    def f(x):
        calls.append(x)
        return x[0] + float(gain.read_text()) * x[0] * x[1]  # no difference on the axes

    gain.write_text("1")
    first = fit(CachedFunction(f, path), [(-1, 1)] * 2, 60)
    gain.write_text("1.001")
    for _ in range(2):
        with pytest.warns(UserWarning, match="differs.*version=.*verify=False"):
            assert_same_model(fit(CachedFunction(f, path), [(-1, 1)] * 2, 60), first)
    assert len(calls) == 60 + 2
    assert fit(CachedFunction(f, path, "2"), [(-1, 1)] * 2, 60).predict([[1, 1]]) > 2.0009


def test_each_fit_checks_for_a_global_that_is_read_through_a_text(path):
    script = {"__name__": "script", "table": pd.DataFrame({"k": [1, 2, 3]}), "limit": 0}
    exec("def f(x): return len(table.query('k > @limit')) * x[0]", script)
    f = CachedFunction(script["f"], path)
    for _ in range(2):
        fit(f, cube(1), 5)
    script["limit"] = 2
    with pytest.warns(UserWarning, match="f differs"):
        fit(f, cube(1), 5)
    with pytest.warns(UserWarning, match=r"looks up with eval\(\).*name="):
        CachedFunction(lambda x: eval("x[0]"), path)


def test_a_sweep_is_quiet_but_a_harmless_argument_is_pointed_out(path):
    def simulate(x, k, folder):
        return np.exp(x[0] + 2 * x[1]) + k * (x[0] - 0.5) * (x[1] - 0.5)  # no k on the axes

    def sweep(k, folder, **options):
        f = CachedFunction(functools.partial(simulate, k=k, folder=folder), path, **options)
        return fit(f, cube(2), 30)

    models = [sweep(k, "run 1") for k in (1, 2, 3)]
    with pytest.warns(UserWarning, match="holds 30 value.*agree") as caught:
        sweep(2, "run 2")
    name = str(caught[0].message).split("'")[1]
    assert_same_model(sweep(None, None, name=name, verify=False), models[1])


def test_the_check_stays_inside_the_bounds_and_survives_a_failure(path):
    calls = []

    def f(x):
        calls.append(x[0])
        return x[0] + 1 / (len(calls) not in (41, 42))

    fit(CachedFunction(f, path, name="f"), [(0, 4)], 40)
    with pytest.warns(UserWarning, match="where it worked before.*ZeroDivisionError"):
        fit(CachedFunction(f, path, name="f"), [(0, 1)], 10)
    assert max(calls[40:]) <= 1


def test_a_name_outlives_edits_and_recovers_the_values_of_an_automatic_key(path):
    assert CachedFunction(lambda x: x[0], path)([3]) == 3
    with pytest.warns(UserWarning, match="holds 1 value.*another key: its code") as caught:
        CachedFunction(lambda x: 1 * x[0], path)([3])
    name = str(caught[0].message).split("'")[1]
    assert CachedFunction(lambda x: 1 / 0, path, name=name, verify=False)([3]) == 3
    assert CachedFunction(np.negative, path, name="mine")([3]) == -3
    assert CachedFunction(np.square, path, name="mine", verify=False)([3]) == -3
    assert CachedFunction(np.square, path, "2", name="mine")([3]) == 9


@pytest.mark.parametrize("options", [{"name": 3}, {"name": ""}, {"verify": "yes"}])
def test_bad_options_are_refused(path, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        CachedFunction(f1, path, **options)


def test_direct_calls_by_name(path):
    calls = []

    def beam(load, length, density=2.0):
        calls.append(load)
        return {"mass": density * length, "moment": load * length}

    f = CachedFunction(beam, path)
    for reply in (f(3, 4), f(length=4, load=3), f({"length": 4, "load": 3})):
        assert reply == {"mass": 8, "moment": 12}
    assert f(3, 4, density=1)["mass"] == 4
    assert f(pd.DataFrame({"length": [4, 1], "load": [3, 5]}))["moment"].tolist() == [12, 5]
    assert f([3, 3], 4)["mass"].tolist() == [8, 8] and len(calls) == 3
    with pytest.raises(TypeError, match="but got one array"):
        f([3, 4])
    with pytest.raises(ValueError, match="partial"):
        f(3, 4, density=None)

    ranked = CachedFunction(lambda x: pd.Series({"a": x[0], "b": 0.0}).sort_values(), path)
    assert [ranked([a]).tolist() for a in (1, -1)] == [[0, 1], [0, -1]]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_file_serves_its_functions(version, tmp_path):
    path = shutil.copy(FIXTURES / f"cache_v{version}.db", tmp_path)
    before = execute(path, "SELECT function, point, value, checksum FROM evaluations")
    functions = [functools.partial(simulator.response, gain=1.0), simulator.Model([1.0])]
    if version == 2 and sys.version_info[:2] != (3, 11):
        functions = []  # their automatic keys hold bytecode
    for f in functions:
        cached = CachedFunction(f, path, "a", verify=False)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(np, "column_stack", None)  # any call would fail now
            values = cached(simulator.POINTS)
        assert_array_equal(values, simulator.response(simulator.POINTS))
    if version == 2:
        named = CachedFunction(lambda *, b, a: 1 / 0, path, name="labelled", verify=False)
        assert named(a=1, b=2) == {"sum": 3, "difference": -1}
    after = execute(path, "SELECT function, point, value, checksum FROM evaluations")
    assert set(before) <= set(after) and execute(path, "PRAGMA user_version") == [(2,)]


def test_the_old_key_serves_no_later_edit(tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / "cache_v1.db", tmp_path)
    f = CachedFunction(simulator.Model([1.0]), path, "a")
    assert_array_equal(f(simulator.POINTS), simulator.response(simulator.POINTS))
    monkeypatch.setattr(simulator, "response", lambda X, gain: np.sum(X, axis=-1))
    assert_array_equal(f(simulator.POINTS), simulator.POINTS.sum(axis=1))


def test_a_released_pickle_keeps_its_key(tmp_path):
    path = Path(shutil.copy(FIXTURES / "cache_v1.db", tmp_path))
    key = format1.function_key(simulator.response, "a")
    f = CachedFunction.__new__(CachedFunction)
    f.__setstate__({"f": np.negative, "path": path, "version": "a", "key": key})
    with pytest.warns(UserWarning, match="differs"):
        values = pickle.loads(pickle.dumps(f))(simulator.POINTS)
    assert_array_equal(values, simulator.response(simulator.POINTS))
    assert CachedFunction.__module__ == "skhpgsg._sampling.cache"
