"""Workers, failures and warm starts."""

import threading
import time

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from support import REFINEMENTS, Recorder, assert_same_model, cube, fit, rms_error, uniform

from skhpgsg import EvaluationError, FailedPointsWarning, HPSparseGridInterpolator
from skhpgsg.problems import f1


def one_point(x):
    return f1([x])[0]


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.parametrize("f", [f1, one_point])
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_the_result_does_not_depend_on_the_workers(backend, f):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        model = fit(f, cube(3), 200)
    assert_same_model(model, fit(f1, cube(3), 200))


def test_one_pool_serves_the_whole_fit():
    threads = set()

    def f(x):
        threads.add(threading.current_thread())
        time.sleep(1e-3)
        return one_point(x)

    with joblib.parallel_config(backend="threading"):
        fit(f, cube(2), 150, n_jobs=3)
    assert len(threads) == 3 and threading.current_thread() not in threads


@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_a_larger_budget_continues_the_same_fit(refinement):
    f = Recorder(f1)
    model = fit(f, cube(3), 150, refinement=refinement, warm_start=True)
    model.set_params(max_evals=500).fit(f, cube(3))
    assert len(f.points) == 500 and not f.has_repeats
    assert_same_model(model, fit(f1, cube(3), 500, refinement=refinement))


def test_a_smaller_threshold_continues_also_after_a_dump(tmp_path):
    f = Recorder(f1)
    joblib.dump(HPSparseGridInterpolator(w_max=1e-2).fit(f, cube(2)), tmp_path / "model")
    model = joblib.load(tmp_path / "model", mmap_mode="r")
    model.set_params(w_max=1e-5, warm_start=True).fit(f, cube(2))
    assert model.n_evals_ == len(f.points) and not f.has_repeats
    assert rms_error(model, f1) < 1e-5


def test_a_warm_start_notices_other_bounds_or_another_function():
    model = fit(f1, cube(2), 50, warm_start=True)
    with pytest.raises(ValueError, match="bounds of the earlier fit"):
        model.fit(f1, [(0, 1), (0, 2)])
    with pytest.warns(UserWarning, match="another name or code"):
        model.fit(one_point, cube(2))


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("trouble", [ZeroDivisionError("solver diverged"), KeyboardInterrupt()])
def test_an_error_or_interrupt_keeps_every_finished_value(trouble, n_jobs):
    finished, failed, lock = [], [], threading.Lock()

    def f(x):
        with lock:
            if len(finished) == 70 and not failed:
                failed.append(x)
                raise trouble
            finished.append(tuple(x))
        return one_point(x)

    model = HPSparseGridInterpolator(max_evals=200, w_max=0, n_jobs=n_jobs)
    with joblib.parallel_config(backend="threading"):
        with pytest.raises((EvaluationError, KeyboardInterrupt)) as caught:
            model.fit(f, cube(2))
        model.set_params(warm_start=True).fit(f, cube(2))
    if isinstance(trouble, Exception):
        assert caught.value.__cause__ is trouble and str(failed[0].tolist()) in str(caught.value)
    else:
        assert caught.value is trouble
    assert len(finished) == len(set(finished)) == 200
    assert_same_model(model, fit(f1, cube(2), 200))


def raises_at_one_row(X):
    if ((X[:, 0] == 0.25) & (X[:, 1] == 0.5)).any():
        raise FloatingPointError("bad row")
    return np.exp(X[:, 0] * X[:, 1])


def test_the_bad_row_of_a_batch_is_found():
    with pytest.raises(EvaluationError, match=r"x = \[0\.25, 0\.5\]"):
        fit(raises_at_one_row, cube(2), 200)
    f = Recorder(raises_at_one_row)
    with pytest.warns(FailedPointsWarning) as warned:
        model = fit(f, cube(2), 200, on_error="skip")
    assert len(warned) == 1 and len(f.points) == 199 and not f.has_repeats
    assert_array_equal(model.failed_points_, [[0.25, 0.5]])
    assert model.predict([[0.25, 0.5]]) == pytest.approx(np.exp(0.125), abs=1e-4)


def test_an_exception_that_cannot_be_pickled_is_still_reported():
    class Stubborn(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} ({code})")

    def f(x):
        if x[0] == 1:
            raise Stubborn(7, "mesh broke")
        return x[0]

    with pytest.raises(EvaluationError, match=r"x = \[1\.0\].*mesh broke"):
        fit(f, cube(1), 50, n_jobs=2)


def smooth(X):
    return np.sin(3 * X[:, 0]) + np.exp(X[:, 0] * X[:, 1])


FAILING = {
    "centre": (lambda X: np.sin(X[:, 0]) / X[:, 0], [(-10, 10)]),
    "centre line": (lambda X: np.sin(X[:, 0]) / X[:, 0] * np.exp(X[:, 1] / 5), [(-5, 5)] * 2),
    "corner": (lambda X: np.where((X > 0.7).all(axis=1), np.nan, smooth(X)), cube(2)),
    "triangle": (lambda X: np.where(X.sum(axis=1) > 1.4, np.nan, 1e9 + smooth(X)), cube(2)),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("refinement", "tolerance"), [("best_first", 1e-3), ("levelwise", 1e-2), ("dimensionwise", 0.1)]
)
@pytest.mark.parametrize("name", FAILING)
def test_failures_leave_no_spike_and_draw_no_endless_refinement(name, refinement, tolerance):
    f, bounds = FAILING[name]
    with pytest.warns(FailedPointsWarning):
        model = HPSparseGridInterpolator(on_error="skip", refinement=refinement).fit(f, bounds)
    X = uniform(bounds)
    assert model.converged_ and model.n_evals_ < 1000
    assert rms_error(model, f, X[np.isfinite(f(X))]) < tolerance
    assert np.isnan(f(model.failed_points_)).all()
    assert_allclose(model.predict(model.knots_), f(model.knots_), rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:Refinement stopped")
def test_a_pole_at_a_bound():
    with pytest.warns(FailedPointsWarning):
        model = HPSparseGridInterpolator(on_error="skip").fit(lambda x: x**-0.5, cube(1))
    X = uniform([(1e-3, 1)])
    assert model.n_evals_ < 500
    assert_allclose(model.predict(X), X[:, 0] ** -0.5, rtol=1e-2)


@pytest.mark.parametrize("refinement", REFINEMENTS)
@pytest.mark.parametrize("n_inputs", [1, 100])
def test_an_f_that_always_fails_is_given_up_quickly(refinement, n_inputs):
    calls = []

    def f(x):
        calls.append(x)
        raise OSError("no such simulator")

    with pytest.raises(EvaluationError, match=r"failed at all .*no such simulator"):
        HPSparseGridInterpolator(on_error="skip", refinement=refinement).fit(f, cube(n_inputs))
    assert len(calls) <= 64


def test_the_progress_bar_shows_calls_budget_and_error(capsys):
    fit(f1, cube(2), 120)
    assert capsys.readouterr().err == ""
    model = fit(f1, cube(2), 120, verbose=1)
    shown = capsys.readouterr().err
    assert "120/120" in shown and f"error {model.error_estimate_:.2e}" in shown


@pytest.mark.parametrize(
    "change", [{"random_state": 1}, {"strategy": "kink"}, {"p_max": 2}], ids=str
)
def test_a_warm_start_with_other_settings_keeps_the_knots_paid_for(change):
    f, bounds = Recorder(f1), [(0.1, 0.83), (0, 1)]
    model = fit(f, bounds, 500, warm_start=True)
    knots = np.unique(model.knots_, axis=0)
    model.set_params(**change).fit(f, bounds)
    assert len(f.points) == 500
    assert_array_equal(np.unique(model.knots_, axis=0), knots)
    assert_allclose(model.predict(knots), f1(knots), atol=1e-13)


def test_a_warm_start_says_when_the_old_values_do_not_suit():
    model = fit(f1, {"a": (0, 1), "b": (0, 1)}, 300, warm_start=True)
    with pytest.raises(ValueError, match="in that order"):
        model.fit(f1, {"b": (0, 1), "a": (0, 1)})
    with pytest.raises(ValueError, match="Raise max_evals by 273"):  # 4 corners and 23 probes serve
        model.set_params(breakpoints=[0.51, 0.51]).fit(f1, cube(2))
    with pytest.warns(ConvergenceWarning, match="do not suit the new settings"):
        model.set_params(max_evals=400).fit(f1, cube(2))


def test_a_centre_that_fails_does_not_turn_that_warning_into_an_error():
    def f(X):
        return np.where((X == 0.5).all(axis=1), np.nan, f1(X))

    model = fit(f, cube(2), 80, branches="smooth", on_error="skip", warm_start=True)
    with pytest.warns(FailedPointsWarning), pytest.warns(match="do not suit the new settings"):
        model.set_params(branches=None, max_evals=100).fit(f, cube(2))


def test_the_knots_of_an_earlier_fit_give_a_published_refinement_no_estimate():
    model = fit(f1, cube(2), 60, refinement="levelwise", warm_start=True)
    with pytest.warns(ConvergenceWarning):
        model.set_params(w_max=0.005, max_evals=90).fit(f1, cube(2))
    assert np.isnan(model.error_estimate_)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("axis", [0, -1])
def test_a_failing_plane_through_the_centre_of_many_inputs(axis):
    def f(X):
        return np.sin(X[:, axis]) / X[:, axis] + X.sum(axis=1)

    with pytest.warns(FailedPointsWarning):
        model = HPSparseGridInterpolator(on_error="skip", max_evals=4000).fit(f, [(-1, 1)] * 10)
    assert rms_error(model, f) < 0.01
