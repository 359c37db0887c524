"""A fit that is run again, from a cache or a warm start, after something has changed."""

import functools
import pickle
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from support import Recorder, assert_same_model, cube, fit, rms_error, uniform

from skhpgsg import (
    AccuracyWarning,
    CachedFunction,
    EvaluationError,
    HPSparseGridInterpolator,
)

pytestmark = pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")


def valve(x, gain=1.0):
    return gain * np.minimum(np.exp(x[..., 0] * x[..., 1]), 1.2 + 0.3 * x[..., 0])


class Flaky:
    """Raises at the calls of some numbers."""

    def __init__(self, crashes=(), interrupt=None):
        self.crashes, self.interrupt, self.values = crashes, interrupt, []

    def __call__(self, x):
        if len(self.values) == self.interrupt:
            self.interrupt = None
            raise KeyboardInterrupt
        self.values.append(None)
        if len(self.values) in self.crashes:
            raise ConnectionError("no licence")
        self.values[-1] = valve(x)
        return self.values[-1]


def run_script(f, path, calls, **parameters):
    cached = CachedFunction(f, path, name="f", verify=False)
    return fit(cached, cube(2), calls, on_error="skip", vectorized=False, **parameters)


def check_reruns(f, path, calls, **parameters):
    with suppress(KeyboardInterrupt):
        run_script(f, path, calls, **parameters)
    f.crashes = ()
    second = run_script(f, path, calls, **parameters)
    n_calls = len(f.values)
    assert sorted(second.y_train_) == sorted(each for each in f.values if each is not None)
    assert len(second.y_train_) == calls
    assert_same_model(run_script(f, path, calls, **parameters), second)
    assert len(f.values) == n_calls


@settings(max_examples=12, deadline=None)
@given(st.sets(st.integers(2, 60), min_size=1, max_size=4), st.none() | st.integers(10, 59))
@pytest.mark.filterwarnings("ignore:.*do not suit the new settings")
def test_passing_crashes_waste_no_value_in_a_rerun(tmp_path_factory, crashes, interrupt):
    check_reruns(Flaky(crashes, interrupt), tmp_path_factory.mktemp("rerun") / "cache", 60)


def test_a_passing_crash_wastes_no_value_with_branches(tmp_path):
    check_reruns(Flaky([5], 35), tmp_path / "cache", 40, branches="auto")


def test_a_rerun_after_a_total_outage_is_the_fit_without_one(tmp_path):
    f = Flaky(range(100))
    with pytest.raises(EvaluationError, match="no licence"):
        run_script(f, tmp_path / "cache", 60)
    f.crashes = ()
    assert_same_model(run_script(f, tmp_path / "cache", 60), fit(valve, cube(2), 60))


def test_a_fit_with_other_settings_keeps_most_of_its_points_after_a_crash(tmp_path):
    f = Flaky([3])
    run_script(f, tmp_path / "cache", 60)
    other = run_script(f, tmp_path / "cache", 60, p_max=1, random_state=1)
    alone = fit(valve, cube(2), 60, p_max=1, random_state=1)
    assert len(other.X_train_) == 60 and set(f.values[60:]) <= set(other.y_train_)
    assert len({*map(tuple, other.X_train_)} - {*map(tuple, alone.X_train_)}) < 15


class Valve:
    def __init__(self, gain):
        self.gain, self.n_calls = gain, 0

    def __call__(self, x):
        self.n_calls += 1
        return valve(x, self.gain)


GAINS = {
    "partial": lambda gain: functools.partial(valve, gain=gain),
    "closure": lambda gain: lambda x: valve(x, gain),
    "default": lambda factor: lambda x, gain=factor: valve(x, gain),
    "global": lambda gain: eval("lambda x: valve(x, gain)", {"valve": valve, "gain": gain}),
    "attribute": Valve,
    "method": lambda gain: Valve(gain).__call__,
}


@pytest.mark.parametrize("kind", GAINS)
def test_a_warm_start_notices_a_changed_constant_but_no_count_of_calls(kind):
    model = fit(GAINS[kind](1.0), cube(2), 20, warm_start=True)
    with warnings.catch_warnings(action="error"):
        model.set_params(max_evals=25).fit(GAINS[kind](1.0), cube(2))
    with pytest.warns(UserWarning, match="from before a change of gain. If"):
        pickle.loads(pickle.dumps(model)).fit(GAINS[kind](1.1), cube(2))


def test_a_warm_start_notices_another_version_of_the_cache(tmp_path):
    model = fit(CachedFunction(valve, tmp_path / "cache", "coarse"), cube(2), 20, warm_start=True)
    with pytest.warns(UserWarning, match="a change of the cache's version"):
        model.fit(CachedFunction(valve, tmp_path / "cache", "fine"), cube(2))


def test_an_interrupted_fit_shows_its_rows_and_remembers_its_function():
    model = HPSparseGridInterpolator(max_evals=40, w_max=0, warm_start=True, vectorized=False)
    with pytest.raises(KeyboardInterrupt):
        model.fit(Flaky(interrupt=25), cube(2))
    with pytest.raises(NotFittedError, match=r"25 calls.*warm_start=True"):
        model.predict([[0.5, 0.5]])
    assert len(model.X_train_) == 25
    assert_array_equal(model.y_train_, valve(model.X_train_))
    with pytest.warns(UserWarning, match="another name or code"):
        model.fit(valve, cube(2))


def with_cost(X):
    return np.stack([valve(X), X[..., 0] ** 2], axis=-1)


@pytest.mark.parametrize(("on_error", "n_gaps"), [("raise", 40), ("raise", 30), ("skip", 40)])
def test_an_output_that_known_rows_lack_has_not_failed(on_error, n_gaps):
    X = uniform([(0, 0.5), (0, 1)], 40)
    Y = with_cost(X)
    Y[:n_gaps, 1] = np.nan
    model = HPSparseGridInterpolator(max_evals=90, w_max=0, on_error=on_error)
    with warnings.catch_warnings(action="error"):
        model.fit(with_cost, cube(2), known=(X, Y))
        assert model.mean()[1] == pytest.approx(1 / 3)
    assert model.failure_probability() == 0


def test_known_rows_with_other_outputs_cost_one_call_which_is_kept():
    f, X = Recorder(with_cost), uniform(cube(2), 10)
    model = HPSparseGridInterpolator(max_evals=30, w_max=0, warm_start=True, vectorized=False)
    with pytest.raises(ValueError, match="NaN for one that known lacks"):
        model.fit(f, cube(2), known=(X, valve(X)))
    assert len(f.points) == 1
    model.fit(f, cube(2), known=(X, with_cost(X) * [1, np.nan]))
    assert len(f.points) == 30 and not f.has_repeats


def test_a_reply_with_other_outputs_stands_in_the_error():
    model = fit(lambda x: {"flow": x[0]}, cube(1), 5, warm_start=True, vectorized=False)
    with (
        pytest.warns(UserWarning, match="another name or code"),
        pytest.raises(EvaluationError, match=r"'cost': 7.5.*NaN for a new output"),
    ):
        model.set_params(max_evals=9).fit(lambda x: {"flow": x[0], "cost": 7.5}, cube(1))


@pytest.mark.parametrize("digits", [17, 5])
def test_a_job_that_failed_can_be_told_again(digits):
    model = HPSparseGridInterpolator(max_evals=40, w_max=0, on_error="skip").start(cube(2))
    while len(X := model.ask()):
        model.tell(X[:-1], valve(X[:-1])).tell(failed := X[-1], np.nan)
    n_failed = len(model.failed_points_)
    model.tell(failed.round(digits), valve(failed))
    assert len(model.failed_points_) == n_failed - 1
    assert_array_equal(model.y_train_, valve(model.X_train_))
    with pytest.raises(ValueError, match=r"two values.*To correct it"):
        model.tell(failed, 7.0)
    with pytest.raises(ValueError, match="not in flight any more"):
        model.abandon(failed)


def test_start_says_so_if_it_drops_an_unfinished_campaign():
    model = HPSparseGridInterpolator(max_evals=40, w_max=0).start(cube(2))
    model.tell(X := model.ask(3), valve(X))
    with pytest.warns(UserWarning, match="drops the 3 values"):
        model.start(cube(2))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_jobs_in_flight_are_accepted_after_the_bounds_have_shrunk(asynchronous):
    model = HPSparseGridInterpolator(max_evals=80, w_max=0, warm_start=True)
    jobs = model.set_params(asynchronous=asynchronous).start(cube(2)).ask(5)
    model.start([(0, 0.4), (0, 1)]).tell(jobs, valve(jobs))
    while len(X := model.ask(8)):
        model.tell(X, valve(X))
    assert model.n_evals_ == len(model.X_train_) == 80 and (jobs[:, 0] > 0.4).any()
    assert rms_error(model, valve) < 0.01


def test_a_label_that_was_never_called_draws_a_warning():
    def pipe(flow, wall):
        return flow**2 * len(wall)

    bounds = {"flow": (0, 1), "wall": ["steel", "pvc"]}
    model = fit(pipe, bounds, 20, warm_start=True, vectorized=False)
    with pytest.warns(AccuracyWarning, match="never called with '.*' for input 'wall'"):
        model.set_params(max_evals=21).fit(pipe, bounds | {"wall": ["steel", "pvc", "a", "bb"]})
