"""The automatic key changes whenever the values may, and not otherwise."""

import argparse
import ast
import collections
import ctypes
import dataclasses
import enum
import functools
import importlib
import itertools
import logging
import os
import pickle
import re
import sqlite3
import sys
import textwrap
import types
from contextlib import closing
from pathlib import Path
from unittest import mock

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
from fixtures import simulator
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, sparse, spatial, stats
from support import cube, fit

from skhpgsg import CachedFunction
from skhpgsg._cache import identity, reach
from skhpgsg._cache.identity import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore:The cache file .* under another key")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.sqlite"


def count_values(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM evaluations").fetchone()[0]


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


@dataclasses.dataclass(frozen=True, slots=True)
class Pipe:
    k: float


def holding(build, read):
    def make(k):
        held = build(k)
        return lambda x: float(read(held)) * x[0]

    return make


HOLDERS = [
    holding(Pipe, lambda pipe: pipe.k),
    holding(Pipe, lambda pipe: dataclasses.astuple(pipe)[0]),
    holding(lambda k: {Pipe(k), Pipe(0)}, lambda pipes: sum(pipe.k for pipe in pipes)),
    holding(lambda k: {Pipe(0): k}, lambda table: table[Pipe(0)]),
    holding(lambda k: enum.Enum("Grade", {"A": k}).A, lambda grade: grade.value),
    holding(lambda k: collections.namedtuple("Row", "k")(k), lambda row: row.k),
    holding(lambda k: collections.deque([k]), sum),
    holding(lambda k: argparse.Namespace(k=k), lambda arguments: arguments.k),
    holding(lambda k: pd.DataFrame({"k": [k], "unit": "m"}), lambda table: table["k"][0]),
    holding(lambda k: sparse.csr_array([[k]]), lambda matrix: matrix.sum()),
    holding(stats.norm, lambda normal: normal.mean()),
    holding(lambda k: interpolate.CubicSpline([0, 1], [k, k]), lambda spline: spline(0.5)),
    holding(lambda k: spatial.KDTree([[k]]), lambda tree: tree.query([0])[0]),
    holding(lambda k: re.compile("a" * k), lambda pattern: len(pattern.pattern)),
    holding(lambda k: functools.cache(lambda: k), lambda get: get()),
    holding(lambda k: np.vectorize(lambda t: k), lambda get: get(0)),
    holding(lambda k: numba.jit(lambda: k), lambda get: get.py_func()),
]


@pytest.mark.parametrize(
    "make",
    [
        appends_to_a_copy,
        borrows_a_list,
        has_an_attribute,
        makes_a_class,
        reads_a_proxy,
        wraps_a_ufunc,
        *HOLDERS,
    ],
)
def test_a_parameter_counts_however_it_is_bound(make, path):
    assert [CachedFunction(make(k), path)([1, 0]) for k in (2, 3, 2)] == [2, 3, 2]
    assert count_values(path) == 2


def test_a_bound_value_that_cannot_be_read_is_pointed_out(path):
    pointer = ctypes.pointer(ctypes.c_double(2))
    with pytest.warns(UserWarning, match="cannot read"):
        CachedFunction(lambda x: pointer[0] * x[0], path)


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, source):
        names.add(name)
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        if name in sys.modules:
            importlib.reload(sys.modules[name])

    yield write
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "helper",
    [
        "def scale(t): return K * t",
        "def inner(t): return K * t\ndef scale(t): return sum(inner(u) for u in [t])",
        "FACTORS = {'a': [K]}\ndef scale(t): return FACTORS['a'][0] * t",
        "class A:\n  def go(self): return K\nclass B(A): pass\nscale = lambda t: B().go() * t",
        "class A:\n  k_1 = K\ndef scale(t): return getattr(A, f'k_{1}') * t",
        "import functools\n@functools.singledispatch\ndef scale(t): return K * t",
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        "from helpers import scale\ndef f(x): return scale(x[0])",
        "import helpers as h\ndef f(x): return h.scale(x[0])",
        "def f(x):\n  from helpers import scale\n  return scale(x[0])",
    ],
)
def test_an_edit_to_a_helper_counts_but_comments_and_other_code_do_not(
    helper, model, write_module, path
):
    for k, extra in [(1, ""), (50, ""), (1, "# a note\n\ndef unrelated(): pass\n")]:
        write_module("helpers", extra * ("getattr" not in helper) + helper.replace("K", str(k)))
        write_module("model", extra + model)
        assert CachedFunction(importlib.import_module("model").f, path)([1]) == k
    assert count_values(path) == 2


class Stepped:
    def __init__(self, level):
        self.level = level

    def __call__(self, x):
        self.level += 1
        return x[0] * (2 if self.level > 1000 else 1)


def test_state_that_f_tests_tells_objects_apart(path):
    low = Stepped(1000)
    assert CachedFunction(Stepped(0), path)([1]) == 1 and CachedFunction(low, path)([1]) == 2
    low.level = 5
    assert CachedFunction(low, path)([1]) == 1


STATEFUL = {
    "last": "self.last = x",
    "warm start": "self.guess = 0.5 * (getattr(self, 'guess', 0) + x)",
    "count": "self.n += 1; self.n % 10 or log.debug('%d', self.n)",
    "class count": "Model.total += 1; log.debug(Model.total)",
    "global count": "global n; n += 1; log.debug(n)",
    "history": "self.history.append(x); log.debug(len(self.history))",
    "memo": "memo.setdefault(tuple(x), 0)",
    "buffer": "self.buffer[0] = x[0]; self.buffer.sum()",
    "table": "self.table.loc[0, 'load'] = x[0]",
    "lazy": "self.solver = self.solver or Model(); log.debug(self.solver)",
    "iterator": "next(self.ticket)",
    "noise": "self.rng.normal()",
    "mock": "self.spy(x)",
}


@pytest.mark.parametrize("statement", STATEFUL.values(), ids=STATEFUL)
def test_what_f_does_to_itself_changes_no_key(statement, path):
    source = f"""
        n, memo = 0, {{}}
        class Model:
            total = 0
            def __init__(self):
                self.k, self.n, self.history, self.solver = 2, 0, [], None
                self.buffer, self.table = np.zeros(2), pd.DataFrame({{"load": [0.0]}})
                self.ticket, self.rng = itertools.count(), np.random.default_rng(0)
                self.spy = Mock() if "spy" in {statement!r} else None
            def __call__(self, x):
                {statement}
                return self.k * x[0]
    """
    for _rerun in range(2):
        script = {"np": np, "pd": pd, "itertools": itertools, "log": logging.getLogger()}
        script |= {"__name__": "script", "Mock": mock.Mock}
        exec(textwrap.dedent(source), script)
        model = script["Model"]()
        for model.k in (2, 2, 3, 2):
            assert fit(CachedFunction(model, path), cube(1), 3).predict([[1]]) == model.k
    assert count_values(path) == 6


def test_a_tally_counts_for_nothing_whoever_made_the_calls():
    calls, counts = [], {"n": 0}

    def f(x):
        calls.append(x)
        counts["n"] += 1
        return inner(x)

    inner = Simulator(2)
    before = Snapshot(f).name
    f([1])
    assert Snapshot(f).name == before


def test_what_one_function_leaves_is_an_input_to_another(path):
    settings = types.SimpleNamespace(k=2)

    class Plant:
        def calibrate(self, x):
            self.k = settings.k = 3
            return self.k * settings.k

        def run(self, x):
            return self.k * x[0]

    plant = Plant()
    plant.k = 2
    assert CachedFunction(plant.run, path)([1]) == 2
    CachedFunction(plant.calibrate, path)([1])
    assert CachedFunction(plant.run, path)([1]) == 3


@pytest.mark.parametrize(
    ("statement", "choices"),
    [
        ("setattr(plant, which, x[0])", "ab"),
        ("plant.table[which] = x[0]", "ab"),
        ("plant.array[which] = x[0]", (0, 1)),
        ("plant.a, plant.b = (plant.a, x[0]) if which else (x[0], plant.b)", (0, 1)),
    ],
)
def test_what_one_partial_leaves_is_an_input_to_the_next(statement, choices, path):
    source = f"""
        def f(x, which):
            {statement}
            return plant.a * plant.b * plant.table["a"] * plant.table["b"] * plant.array.prod()
    """

    def start():
        plant = types.SimpleNamespace(a=1, b=1, table={"a": 1, "b": 1}, array=np.ones(2))
        exec(textwrap.dedent(source), script := {"__name__": "script", "plant": plant})
        return [CachedFunction(functools.partial(script["f"], which=c), path) for c in choices]

    first, second = start()
    assert [first([3]), second([5])] == [3, 15]
    assert start()[1]([5]) == 5


def test_a_sweep_with_a_count_of_calls_resumes(path):
    for sweep in [("steel", "oak"), ("oak",)]:
        script = {"__name__": "script", "n": 0}
        exec("def f(x, kind):\n global n; n += 1; str(n)\n return len(kind) * x[0]", script)
        for kind in sweep:
            f = CachedFunction(functools.partial(script["f"], kind=kind), path)
            assert f([1]) == len(kind)
    assert count_values(path) == 2


def mesh(size, kind):
    class Cell:
        pass

    cells = {(i, j): Cell() for i in range(size) for j in range(size)}
    for (i, j), cell in cells.items():
        around = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        cell.place, cell.neighbours = (i, j), kind(cells[at] for at in around if at in cells)
    return cells[0, 0], cells[size - 1, size - 1]


@pytest.mark.parametrize("kind", [list, set])
def test_each_object_of_a_mesh_is_read_once(kind):
    (first, last), (twin, _) = mesh(30, kind), mesh(30, kind)
    assert len(reach.Reach(first).nodes) <= 2 * 30**2 + 5
    assert Snapshot(first).name == Snapshot(twin).name
    last.place = None
    assert Snapshot(first).name != Snapshot(twin).name


def test_deep_data_is_read_to_the_bottom(path):
    for k in (2, 3, 2):
        nested = functools.reduce(lambda inner, _: [inner], range(5000), k)

        def f(x, nested=nested):
            while isinstance(nested, list):
                (nested,) = nested
            return nested * x[0]

        assert CachedFunction(f, path)([1]) == k
    assert count_values(path) == 2


def test_too_many_objects_get_a_warning_and_a_key(path, monkeypatch):
    monkeypatch.setattr(reach, "MAX_OBJECTS", 100)
    for k in (1, 2, 1):
        with pytest.warns(UserWarning, match="objects that f reaches.*name="):
            f = CachedFunction(closure([[1] for _ in range(199)] + [[k]]), path)
        assert f([1]) == 199 + k
    assert count_values(path) == 2


def test_the_addresses_in_a_tree_do_not_count():
    sites = np.random.default_rng(0).random((200, 2))
    twins = [interpolate.NearestNDInterpolator(sites, sites[:, 0]) for _ in range(2)]
    assert len({Snapshot(each).name for each in twins}) == 1


def test_functions_at_the_prompt_are_the_users_own(path):
    prompt = {"__name__": "__main__", "__file__": os.path.dirname(os.__file__) + "/_pyrepl/x.py"}
    exec("def f(x): return k * x[0]", prompt)
    for prompt["k"] in (2, 3):
        assert CachedFunction(prompt["f"], path)([1]) == prompt["k"]


LAYOUT = """
def f(x, a=1, b=2):
    class Pipe:
        width = 2
    total = g(a, b)
    for k in range(3):
        try: c = a; total += c * b if k and x[0] else 0
        except ValueError: pass
        if k > a or b: continue
        total -= 1
    return total * Pipe.width
"""


def test_only_the_layout_of_code_does_not_count():
    def name(source):
        exec(source, script := {"__name__": "script"})
        return Snapshot(script["f"]).name

    spread = "# a note\n" + ast.unparse(ast.parse(LAYOUT)).replace("g(a, ", "g(a,\n")
    assert name(spread) == name(LAYOUT)
    edits = [("a, b)", "b, a)"), (" or ", " and "), ("continue", "break"), ("if k >", "if not k >")]
    edits += [("pass", "raise"), ("        total -=", "    total -="), ("width = 2", "width = 3")]
    assert len({name(LAYOUT.replace(*edit)) for edit in [("", ""), *edits]}) == len(edits) + 1


DATA = st.recursive(
    st.sampled_from([None, True, 0, 1, 1.0, "1", "", "1,1", b"1"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.tuples(inner)
        | st.dictionaries(st.sampled_from(["a", ".a", 1, "1"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(st.lists(DATA, min_size=8))
def test_data_share_a_key_only_if_they_are_the_same(data):
    names = {}
    for each in data:
        assert names.setdefault(Snapshot(closure(each)).name, repr(each)) == repr(each)


def test_the_key_that_dumps_hold_is_unchanged():
    stored = joblib.load(Path(simulator.__file__).with_name("models_v1.joblib"))["function"][0]
    if sys.version_info[:2] != (3, 11):
        pytest.skip("the key holds bytecode")
    assert identity.code_key(simulator.response) == stored._finished_for


@pytest.mark.filterwarnings("ignore:f uses .*K, which has another value")
@pytest.mark.parametrize("module", ["model", "__main__"])
def test_a_pickle_from_before_an_edit_gets_no_old_values(module, path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    names = vars(sys.modules[module])
    exec("K = 2\ndef f(x): return K * x[0]", names)
    assert CachedFunction(names["f"], path)([1]) == 2
    stored = pickle.dumps(CachedFunction(names["f"], path, verify=False))
    for names["K"] in (2, 3):
        assert pickle.loads(stored)([1]) == names["K"]
