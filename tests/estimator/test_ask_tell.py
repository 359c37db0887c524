import contextlib
import io
import os
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from support import REFINEMENTS, assert_same_model, cube, fit, rms_error

import skhpgsg
from skhpgsg import FailedPointsWarning, HPSparseGridInterpolator
from skhpgsg._core.ledger import rows_not_among
from skhpgsg._refinement.best_first import calibration
from skhpgsg.problems import f1

BOUNDS = [(0.1, 0.83), (0, 1)]


def started(calls=130, **parameters):
    return HPSparseGridInterpolator(max_evals=calls, w_max=0, **parameters).start(BOUNDS)


@pytest.mark.parametrize("refinement", REFINEMENTS)
@pytest.mark.parametrize("breakpoints", [None, "auto"])
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_any_order_of_tells_and_dumps_gives_the_result_of_fit(refinement, breakpoints, seed):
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


def tell_with_an_interrupt(model, X, at_line):
    """Raise KeyboardInterrupt at a line of the package, and return how many lines were run."""
    package, n_lines = os.path.dirname(skhpgsg.__file__), 0

    def trace(frame, event, _):
        nonlocal n_lines
        if not frame.f_code.co_filename.startswith(package):
            return None
        n_lines += event == "line"
        if n_lines == at_line:
            raise KeyboardInterrupt
        return trace

    values, before = f1(X), sys.gettrace()
    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            model.tell(X, values)
    finally:
        sys.settrace(before)
    return n_lines


@pytest.mark.parametrize("calls", [5, 30], ids=["last batch", "first batch"])
def test_the_model_and_its_dump_go_on_after_an_interrupt_anywhere(calls):
    expected = fit(f1, BOUNDS, calls)
    n_lines = tell_with_an_interrupt(model := started(calls), model.ask(), -1)
    for line in range(1, n_lines, n_lines // 60):
        tell_with_an_interrupt(model := started(calls), model.ask(), line)
        for each in (pickle.loads(pickle.dumps(model)), model):
            while len(X := each.ask()):
                each.tell(X, f1(X))
            assert each.stop_reason_ == "max_evals"
            assert_same_model(each, expected)


@pytest.mark.parametrize(
    ("form", "f_reads_text", "tells_all_again"),
    [("%.6f", True, False), ("%g", False, False), ("%g", False, True), ("%.17g", False, True)],
)
def test_six_digits_are_enough_for_points_that_they_cannot_tell_apart(
    form, f_reads_text, tells_all_again
):
    options = {"refinement": "levelwise", "strategy": "linear", "w_max": 1e-3, "q_max": 40}
    model = HPSparseGridInterpolator(max_evals=50, **options).start(cube(1))
    asked, told, values = np.empty((0, 1)), np.empty((0, 1)), np.empty(0)
    with pytest.warns(ConvergenceWarning, match="budget"):
        while len(X := model.ask(1 if tells_all_again else 2)):
            rounded = np.array([[float(form % x)] for x in X[:, 0]])
            asked, told = np.vstack([asked, X]), np.vstack([told, rounded])
            x = (rounded if f_reads_text else X)[:, 0]
            values = np.append(values, x + (x > 0.5))  # knots crowd towards one of few digits
            news = slice(0 if tells_all_again else -len(X), None)
            model.tell(told[news], values[news])
            assert len(asked) <= model.max_evals
    assert np.diff(np.sort(asked[:, 0])).min() < 2e-7
    assert_array_equal(model.X_train_, np.sort(asked, axis=0))
    assert_array_equal(model.y_train_, values[np.argsort(asked[:, 0])])


@pytest.mark.parametrize("calls", [22, 40, 90])
@pytest.mark.parametrize("branches", [None, "smooth"])
def test_points_that_are_out_can_be_told_after_a_new_start(branches, calls):
    model = started(60, warm_start=True)
    model.tell(X := model.ask(), f1(X))
    out = model.ask()
    model.set_params(random_state=1, p_max=2, branches=branches, max_evals=calls)
    model = pickle.loads(pickle.dumps(model.start(BOUNDS).start(BOUNDS)))
    for point in out:
        model.tell([point], f1(point[None]))
    while len(X := model.ask()):
        model.tell(X, f1(X))
    assert model.n_evals_ == calls and model.stop_reason_ == "max_evals"
    assert set(map(tuple, out)) <= set(map(tuple, model.X_train_))


def test_a_budget_raised_in_a_finished_campaign_gets_its_remedy():
    model = HPSparseGridInterpolator(max_evals=5, w_max=0).start([(0, 1)] * 2)
    while len(X := model.ask()):
        model.tell(X, np.exp(X).sum(axis=1))
    with pytest.warns(UserWarning, match="warm_start=True and call start"):
        assert len(model.set_params(max_evals=9).ask()) == 0
    assert 0 < len(model.set_params(warm_start=True).start([(0, 1)] * 2).ask()) <= 4


@pytest.mark.parametrize("n_outputs", [1, 40])
def test_own_rows_just_outside_the_box_are_learnt_at_their_places(n_outputs):
    def f(X):
        return np.sin(3 * X[:, :1] + X[:, 1:] + np.linspace(0, 1, n_outputs)).squeeze()

    X = np.random.default_rng(0).random((500, 2))
    own = np.column_stack([np.full(10, 1.08), X[:10, 1]])
    model = HPSparseGridInterpolator(branches="smooth", max_evals=40, w_max=0).start([(0, 1)] * 2)
    model.tell(first := model.ask(), f(first)).tell(own, f(own), asked=False)
    while len(asked := model.ask()):
        model.tell(asked, f(asked).reshape(len(asked), -1))
    assert np.abs(model.predict(X) - f(X)).max() < 1e-3


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_dump_keeps_its_knots_in_a_release_that_would_have_chosen_others(
    monkeypatch, asynchronous
):
    def go_on(model, calls):
        while getattr(model, "n_evals_", 0) < calls:
            model.tell(X := model.ask(10), f1(X))
        return model

    old = go_on(started(500, asynchronous=asynchronous), 400)
    monkeypatch.setattr(calibration, "_CLASS_PRIOR", 30.0)
    fresh = go_on(started(500, asynchronous=asynchronous), 500)
    resumed = go_on(pickle.loads(pickle.dumps(old)), 450)
    assert len(rows_not_among(old.knots_, fresh.knots_)) > 0
    assert len(rows_not_among(old.knots_, resumed.knots_)) == 0
    resumed = go_on(pickle.loads(pickle.dumps(resumed)), 500)
    assert rms_error(resumed, f1) < 1.5 * rms_error(fresh, f1)
