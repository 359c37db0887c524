import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import REFINEMENTS, assert_same_model, cube, fit

from skhpgsg import FailedPointsWarning, HPSparseGridInterpolator
from skhpgsg.problems import f1

BOUNDS = [(0.1, 0.83), (0, 1)]


def started(calls=130, **parameters):
    return HPSparseGridInterpolator(max_evals=calls, w_max=0, **parameters).start(BOUNDS)


@given(st.integers(0, 99), st.sampled_from(REFINEMENTS), st.sampled_from([None, "auto"]))
def test_any_order_of_tells_and_dumps_gives_the_result_of_fit(seed, refinement, breakpoints):
    rng = np.random.default_rng(seed)
    model = started(refinement=refinement, breakpoints=breakpoints)
    while len(X := model.ask()):
        X = rng.permutation(X)[: rng.integers(1, 20)]
        model = pickle.loads(pickle.dumps(model.tell(X, f1(X))))
    assert model.ask().shape == (0, 2)
    assert_same_model(model, fit(f1, BOUNDS, 130, refinement=refinement, breakpoints=breakpoints))


@pytest.mark.parametrize("form", ["%.6f", "%g", "%.4e", "%.4f"])
def test_points_rounded_by_a_text_file_are_matched(form):
    model = started()
    while len(X := model.ask(7)):
        file = io.StringIO()
        np.savetxt(file, X, form)
        model.tell(np.loadtxt(io.StringIO(file.getvalue())), f1(X))
    assert_same_model(model, fit(f1, BOUNDS, 130))


def test_a_rounding_that_fits_two_points_is_refused():
    model = HPSparseGridInterpolator(q_min=13, refinement="levelwise").start(cube(1))
    while len(X := model.ask()) < 2**12:
        model.tell(X, X)
    with pytest.raises(ValueError, match="could be any of"):
        model.tell([[0.333]], [0.333])


def test_a_refused_tell_changes_nothing():
    model = started()
    X = model.ask()
    model.tell(X[0], 1.0).tell(X[:1], [1.0])
    waiting = model.ask()
    for points, values, message in [
        ([X[1], [0.2, 0.3]], [1, 2], "not asked for"),
        ([X[1], X[2] + 1e-4], [1, 2], "not asked for"),
        ([X[1], X[0]], [1, 2], "two values"),
        ([X[1], X[1]], [1, 2], "two values"),
        (X[1:3], [1, np.nan], "on_error"),
        (X[1:3], [1, 2, 3], "y must hold 1"),
        (X[1:3], np.ones((2, 2)), "y must hold 1"),
        (X[1:3], [1j, 1], "real"),
        (np.ones((2, 3)), [1, 2], r"shape \(n, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.tell(points, values)
        assert_array_equal(model.ask(), waiting)
    assert_array_equal(waiting, X[1:])


def test_the_model_is_usable_between_batches_and_takes_failures():
    model = started(calls=40, on_error="skip")
    X = model.ask()
    model.tell(X[0], [2, 3]).tell(X[1], np.nan).tell(X[2:], [[2, 3]] * 3)
    assert model.stop_reason_ == "running" and model.predict(X[1:2]).tolist() == [[2, 3]]
    with pytest.warns(FailedPointsWarning):
        while len(more := model.ask()):
            model.tell(more, [[2, 3]] * len(more))
    assert_array_equal(model.failed_points_, X[1:2])


def test_ask_needs_start():
    with pytest.raises(ValueError, match=r"start\(bounds\)"):
        HPSparseGridInterpolator().ask()
