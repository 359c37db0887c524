import ctypes
import functools
import sqlite3
import subprocess
import sys
import types
from contextlib import closing

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV
from support import Recorder, assert_same_model, cube, fit, run_python, uniform

from skhpgsg import CachedFunction, CacheError, HPSparseGridInterpolator, ValidationOnly
from skhpgsg.problems import f1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.sqlite"


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def test_a_second_fit_makes_no_call(path):
    f = Recorder(f1)
    first = fit(CachedFunction(f, path), cube(2), 100)
    assert_same_model(fit(CachedFunction(f, path), cube(2), 100), first)
    assert_array_equal(CachedFunction(f, path)(first.knots_), first.values_)
    assert CachedFunction(f, path)(first.knots_[3]) == first.values_[3]
    assert len(f.points) == 100


SCRIPT = """
import os, sys, joblib
from skhpgsg import CachedFunction, HPSparseGridInterpolator
from skhpgsg.problems import f1

def f(x):
    with open("calls.log", "a") as log:
        log.write(".")
    if os.path.getsize("calls.log") == 90:
        os.kill(os.getpid(), 9)
    return f1([x])[0]

model = HPSparseGridInterpolator(max_evals=150, w_max=0)
joblib.dump(model.fit(CachedFunction(f, "cache.sqlite"), [(0, 1)] * 2), "model.joblib")
"""


def test_after_a_kill_only_the_call_in_flight_is_paid_again(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    codes = [
        subprocess.run([sys.executable, "script.py"], cwd=tmp_path).returncode for _ in range(2)
    ]
    assert codes == [-9, 0] and (tmp_path / "calls.log").stat().st_size == 151
    assert_same_model(joblib.load(tmp_path / "model.joblib"), fit(f1, cube(2), 150))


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


def scaled(x, factor=1):
    return np.sum(factor) * x[0]


def closure(factor):
    return lambda x: np.sum(factor) * x[0]


class Simulator:
    def __init__(self, factor):
        self.factor, self.n_calls = factor, 0

    def __call__(self, x):
        self.n_calls += 1
        return self.factor * x[0]


def test_no_function_gets_anothers_values(path):
    two, three = (lambda x: 2 * x[0]), (lambda x: 3 * x[0])
    long = np.zeros(5000)
    functions = [
        scaled, two, three,
        functools.partial(scaled, factor=4), functools.partial(scaled, factor=5),
        closure(6), closure(7), closure([8]), closure([9]), Simulator(10), Simulator(11).__call__,
        closure(np.r_[long, 12, long]), closure(np.r_[long, 13, long]), lambda x, s=14: s * x[0],
    ]  # fmt: skip
    assert [CachedFunction(f, path)([1, 0]) for f in functions] == list(range(1, 15))


def test_attributes_and_the_version_count_but_a_tally_does_not(path):
    simulator = Simulator(2)
    cached = CachedFunction(simulator, path)
    assert [cached([1, 0]), cached([1, 0]), simulator.n_calls] == [2, 2, 1]
    simulator.factor = 3
    assert cached([1, 0]) == 3
    assert CachedFunction(simulator, path, version="2")([1, 0]) == 3 and simulator.n_calls == 3


def test_an_edit_to_the_source_changes_the_key(tmp_path):
    for factor in (2, 30):
        (tmp_path / "model.py").write_text(f"def f(x):\n    return {factor} * x[0]\n")
        code = "import model, skhpgsg; print(skhpgsg.CachedFunction(model.f, 'c.db')([1, 0]))"
        assert float(run_python(code, cwd=tmp_path)) == factor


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
        database.execute("PRAGMA max_page_count = 4")
        return database

    f = Recorder(f1)
    model = HPSparseGridInterpolator(max_evals=600, w_max=0, warm_start=True)
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_to_a_small_disk)
        with pytest.raises(CacheError, match="disk is full"):
            model.fit(CachedFunction(f, path), cube(2))
    assert execute(path, "PRAGMA integrity_check") == [("ok",)]
    model.fit(CachedFunction(f, path), cube(2))
    assert len(f.points) == 600 and not f.has_repeats


@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")
def test_a_returned_nan_is_stored_for_fits_that_skip(path):
    f = Recorder(lambda X: np.where(X[:, 0] == 0.25, np.nan, X[:, 0]))
    for _ in range(2):
        model = fit(CachedFunction(f, path), cube(1), 20, on_error="skip")
    assert len(f.points) == 20 and model.failed_points_.tolist() == [[0.25]]


def appends_to_a_copy(k):
    def f(x, terms=(k,)):
        terms = list(terms)
        terms.append(0)
        return sum(terms) * x[0]

    return f


def borrows_a_list(k):
    terms = [k]

    def f(x):
        terms.append(0)
        return (terms.pop() + terms[0]) * x[0]

    return f


def has_an_attribute(k):
    def f(x):
        return f.k * x[0]

    f.k = k
    return f


def makes_a_class(k):
    class Model:
        factor = k

        def __call__(self, x):
            return self.factor * x[0]

    return Model()


def reads_a_proxy(k):
    settings = types.MappingProxyType({"k": k})
    return lambda x: settings["k"] * x[0]


def wraps_a_ufunc(k):
    ufunc = np.frompyfunc(lambda t: k * t, 1, 1)
    return lambda x: ufunc(x[0])


@pytest.mark.parametrize(
    "make",
    [
        appends_to_a_copy,
        borrows_a_list,
        has_an_attribute,
        makes_a_class,
        reads_a_proxy,
        wraps_a_ufunc,
    ],
)
def test_a_parameter_counts_however_it_is_bound(make, path):
    assert [CachedFunction(make(k), path)([1, 0]) for k in (2, 3, 2)] == [2, 3, 2]
    assert execute(path, "SELECT count(*) FROM evaluations") == [(2,)]


def test_a_bound_value_that_cannot_be_read_is_pointed_out(path):
    pointer = ctypes.pointer(ctypes.c_double(2))
    with pytest.warns(UserWarning, match="cannot read"):
        CachedFunction(lambda x: pointer[0] * x[0], path)
