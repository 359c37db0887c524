"""Inputs by keyword, and outputs by label."""

import functools
import math
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhpgsg import CachedFunction, EvaluationError
from skhpgsg._core.ledger import Ledger
from skhpgsg._sampling.cache import open_function
from skhpgsg._sampling.labels import read_labelled
from skhpgsg._sampling.sampler import Sampler

POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 2))
NAMES = ["length", "load"]


def sample(f, names=None, points=POINTS, **options):
    ledger = Ledger(points.shape[1])
    with (
        open_function(f) as (function, store),
        Sampler(function, ledger, store=store, input_names=names, **options) as sampler,
    ):
        sampler.evaluate(points)
    return ledger.values[ledger.find(points)], Ledger.unpack(ledger.pack()).output_names


def beam(load, length, density=2.0):
    return load + density * length


class Beam:
    def __call__(self, load, length):
        return beam(load, length)


def passes_on(f):
    return functools.wraps(f)(lambda *args, **kwargs: f(*args, **kwargs))


def indexes(length: float, load=None):
    return 2 * length[..., 0] + length[..., 1]


@pytest.mark.parametrize("vectorized", [None, False, True])
@pytest.mark.parametrize(
    "f",
    [
        beam,
        Beam(),
        Beam().__call__,
        passes_on(beam),
        np.vectorize(beam),
        functools.partial(lambda k, load, length: load + k * length, 2),
        functools.partial(lambda load, k, length: load + k * length, k=2),
        lambda load, /, *, length: beam(load, length),
        lambda **inputs: beam(**inputs),
        lambda load=1.0, length=1.0: beam(load, length),
        functools.wraps(beam)(lambda x: beam(x[..., 1], x[..., 0])),
        functools.wraps(beam)(lambda x, *args, **kwargs: beam(x[..., 1], x[..., 0], *args)),
        functools.wraps(beam)(lambda *args: beam(*args[0].T[::-1])),
        lambda load, length=2: load[..., 1] + length * load[..., 0],
        indexes,
        functools.wraps(beam)(lambda *args, **kwargs: beam(*args[0].T[::-1])),
        functools.wraps(lambda load, length, k: 0)(lambda *args, **kwargs: args[0] @ [2, 1]),
        lambda x, **options: x[..., 1] + 2 * x[..., 0],
    ],
)
def test_each_signature_gets_what_it_asks_for(f, vectorized):
    assert_allclose(sample(f, NAMES, vectorized=vectorized)[0][:, 0], POINTS @ [2, 1])


@pytest.mark.parametrize("f", [lambda x: np.sin(x[0]), lambda x: math.sin(x), np.sin])
@pytest.mark.filterwarnings("ignore:Conversion of an array")
def test_one_input_comes_as_an_array_unless_only_a_number_works(f):
    assert_allclose(sample(f, ["x"], POINTS[:, :1])[0], np.sin(POINTS[:, :1]))


@pytest.mark.parametrize(
    ("f", "names", "message"),
    [
        (beam, ["lenght", "load"], "no input is named 'length', and f has no parameter 'lenght'"),
        (lambda load, length, k: 0, NAMES, "no input is named 'k'"),
        (beam, None, "inputs have no names"),
    ],
)
def test_a_signature_that_does_not_fit_is_refused_before_any_call(f, names, message):
    with pytest.raises(TypeError, match=message):
        sample(f, names, skip_failures=True)


def test_a_cache_goes_by_the_names_of_the_inputs(tmp_path):
    f = CachedFunction(beam, tmp_path / "cache")
    assert_allclose(sample(f, NAMES)[0][:, 0], POINTS @ [2, 1])
    assert_allclose(sample(f, NAMES[::-1])[0][:, 0], POINTS @ [1, 2])


def test_an_f_that_turns_out_to_take_an_array_is_cached_by_position(tmp_path):
    calls = []

    def first(length: float, load=None):
        value = length[0] + 0 * float(length[0])
        calls.append(value)
        return value

    f = CachedFunction(first, tmp_path / "cache", verify=False)
    for names in (NAMES, NAMES[::-1]):
        points = POINTS if names == NAMES else POINTS[:, ::-1]
        assert_array_equal(sample(f, names, points)[0], points[:, :1])
    n_calls = len(calls)
    assert_array_equal(sample(f, NAMES)[0], POINTS[:, :1])
    assert len(calls) == n_calls


def shuffled(x):
    return pd.Series({"b": x[0], "a": -5 * x[0], "c": x[1]}).sort_values()


@pytest.mark.parametrize(
    ("f", "vectorized"),
    [
        (shuffled, None),
        (lambda x: shuffled(x).to_dict(), None),
        (lambda x: shuffled(x).to_frame(), False),
        (lambda x: shuffled(x).to_frame().T, False),
        (lambda X: [shuffled(x) for x in X], None),
        (lambda X: pd.DataFrame([shuffled(x).to_dict() for x in X]), None),
        (lambda X: pd.DataFrame([shuffled(x) for x in X]).to_dict("list"), True),
    ],
)
def test_outputs_go_by_label(f, vectorized):
    values, names = sample(f, vectorized=vectorized)
    assert names == list(shuffled(POINTS[0]).index)
    assert_array_equal(values, [shuffled(x)[names] for x in POINTS])


def test_the_order_of_outputs_depends_neither_on_workers_nor_on_the_cache(tmp_path):
    def slow_at_first(x):
        time.sleep(0.1 * (x == POINTS[0]).all())
        return shuffled(x)

    expected, cached = sample(shuffled), CachedFunction(shuffled, tmp_path / "cache")
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_equal(sample(slow_at_first, vectorized=False, n_jobs=3), expected)
    assert sample(cached, points=POINTS[1:])[1] != expected[1]
    for _ in range(2):
        np.testing.assert_equal(sample(cached), expected)


def test_an_index_that_only_counts_names_nothing():
    for f in (lambda X: pd.Series(X[:, 0]), lambda X: pd.DataFrame(X[:, :1])):
        np.testing.assert_equal(sample(f), (POINTS[:, :1], None))
    np.testing.assert_equal(sample(lambda x: pd.Series(x).sort_values()), (POINTS, None))


def test_labels_that_change():
    with pytest.raises(EvaluationError, match=r"x = \{'length': .*same labels"):
        sample(lambda x: {"up" if x[0] > 0 else "down": 1}, NAMES)
    with pytest.warns(UserWarning, match="go by position"):
        values, _ = sample(lambda x: shuffled(x).iloc[:2])
    assert_array_equal(values, [shuffled(x).iloc[:2] for x in POINTS])


@pytest.mark.parametrize(
    "f", [lambda x: np.outer([1, 2, 3], x), lambda X: X[:, None, :] * np.ones((3, 1))]
)
def test_a_field_is_refused_with_advice(f):
    with pytest.raises(EvaluationError, match=r"3, 2\).*ravel") as caught:
        sample(f)
    assert "vectorized" not in str(caught.value)


def test_a_dict_of_vectors_is_refused_with_advice():
    with pytest.raises(EvaluationError, match=r"\(3,\) under 'p'.*ravel"):
        sample(lambda load, length: {"p": np.ones(3) * float(load)}, NAMES)


def test_told_values_are_put_in_order():
    table = pd.DataFrame({"b": [2, 4], "a": [1, None]})
    for y in (table, table.convert_dtypes(), table.to_dict("list"), [{"b": 2, "a": 1}, np.nan]):
        values, names = read_labelled(y, 2, ["a", "b"])
        assert names == ["a", "b"] and values[0].tolist() == [1, 2] and np.isnan(values[1, 0])
    for y in (table.iloc[0], {"b": 2, "a": 1}):
        np.testing.assert_equal(read_labelled(y, 1), ([[2, 1]], ["b", "a"]))
    assert read_labelled(table["b"], 2)[1] is None
    with pytest.raises(
        ValueError, match=r"y holds other outputs .*with \['b'\] and without \['c'\]"
    ):
        read_labelled(table, 2, ["a", "c"])
    with pytest.warns(UserWarning, match="go by position"):
        assert read_labelled(table, 2, ["b", "c"])[0][0].tolist() == [2, 1]


def test_a_function_that_could_take_names_but_got_an_array_is_pointed_out():
    with pytest.warns(UserWarning, match=r"as one array.*put \* before"):
        sample(lambda load, length=2.0: load * length, NAMES)

    def annotated(load: float, length: float = 2.0):
        return load * length

    for f in (annotated, lambda load, length=2.0: math.exp(0) * float(load) * length):
        assert_allclose(sample(f, NAMES)[0][:, 0], POINTS.prod(axis=1))
