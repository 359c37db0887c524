import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFINEMENTS, Recorder, assert_same_model, cube, fit, rms_error

from skhpgsg.problems import f0, f1, f2, f3


@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_known_breakpoints_make_a_piecewise_polynomial_exact(refinement):
    bounds = {"a": (0, 1), "b": (0, 1)}
    model = fit(f2, bounds, 200, refinement=refinement, breakpoints={"b": 0.66, "a": 0.66})
    assert model.breakpoints_ == [0.66, 0.66]
    with pytest.warns(UserWarning, match="feature names"):
        assert rms_error(model, f2) < 1e-14


@pytest.mark.parametrize("breakpoints", [[1.5, None], [0, None], [[0.2, 0.3], None], {"c": 0.5}])
def test_bad_breakpoints(breakpoints):
    with pytest.raises(ValueError, match=r"strictly inside|no input 'c'"):
        fit(f1, cube(2), 20, breakpoints=breakpoints)


@pytest.mark.parametrize(
    ("f", "n_inputs", "calls", "place", "limit"),
    [(f1, 2, 1000, 0.51, 1e-8), (f2, 5, 10_000, 0.66, 1e-8)],
)
def test_auto_on_the_papers_functions(f, n_inputs, calls, place, limit):
    recorder = Recorder(f)
    model = fit(recorder, cube(n_inputs), calls, breakpoints="auto")
    assert model.breakpoints_ == pytest.approx([place] * n_inputs, abs=1e-10)
    assert rms_error(model, f) < limit
    assert len(recorder.points) == calls and not recorder.has_repeats


@given(st.floats(0.003, 0.997), st.sampled_from([-1, 1]))
def test_auto_finds_a_kink_anywhere_with_one_side_flat(share, side):
    place = 10 + 40 * share

    def f(X):
        return np.maximum(side * (X[:, 0] - place), 0) * np.exp(X[:, 0] / 40 + X[:, 1])

    model = fit(f, [(10, 50), (0, 1)], 400, breakpoints="auto")
    assert model.breakpoints_ == [pytest.approx(place, abs=1e-7), None]


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda X: abs(X[:, 0] - 0.23) + 3 * abs(X[:, 0] - 0.81) + X[:, 1], [0.81, None]),
        (lambda X: np.maximum(X - [0.7, 0.6], 0).prod(axis=1), [0.7, 0.6]),
        (lambda X: abs(X[:, 0] - 0.23) + 3 * abs(X.sum(axis=1) - 1.3), [0.23, None]),
        (lambda X: np.c_[1e9 * X[:, 0] ** 2, abs(X[:, 1] - 0.3), 0 * X[:, 0]], [None, 0.3]),
        (lambda X: f1(X) + 1e6, [0.51, 0.51]),
        (lambda X: np.where(X[:, 0] == 0.25, np.nan, f1(X)), [0.51, 0.51]),
    ],
    ids=[
        "strongest",
        "flat centre lines",
        "beside an oblique kink",
        "outputs",
        "offset",
        "failures",
    ],
)
@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")
def test_auto_in_harder_cases(f, expected):
    model = fit(f, cube(2), 600, breakpoints="auto", on_error="skip")
    assert model.breakpoints_ == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("f", "n_inputs", "calls"),
    [
        (f0, 2, 1000),
        (f3, 2, 1000),
        (lambda X: abs(X @ [1, 0.05, 0.02] - 0.6), 3, 1000),
        (lambda X: np.sin(X @ [3, 2, 1]), 3, 1000),
        (lambda X: np.sqrt(abs(X[:, 0] - 0.3)) * np.exp(X[:, 1]), 2, 1000),
        (lambda X: np.exp(X @ np.arange(1, 51) ** -2.0), 50, 2000),
    ],
    ids=["curved", "jump", "nearly parallel", "smooth", "cusp", "fifty inputs"],
)
def test_auto_finds_none_where_there_is_none_and_costs_little(f, n_inputs, calls):
    model = fit(f, cube(n_inputs), calls, breakpoints="auto")
    assert model.breakpoints_ == [None] * n_inputs
    assert rms_error(model, f) < 1.25 * rms_error(fit(f, cube(n_inputs), calls), f)


def test_auto_gives_the_same_model_on_several_workers():
    models = [fit(f1, cube(2), 300, breakpoints="auto", n_jobs=n_jobs) for n_jobs in (1, 2)]
    assert_same_model(*models)


def test_the_error_estimate_weighs_the_sides_of_a_breakpoint_by_their_size():
    def f(X):
        return np.where(X[:, 0] < 0.01, np.sin(3000 * X[:, 0]) * np.sin(40 * X[:, 1]), 0)

    model = fit(f, cube(2), 3000, breakpoints=[0.01, None], q_max=6)
    assert model.error_estimate_ < 4 * rms_error(model, f)


@pytest.mark.parametrize("n_outputs", [2, 9])
def test_auto_goes_with_branches_and_several_outputs(n_outputs):
    def f(X):
        return np.abs(X[:, :1] - 0.3) + X[:, 1:] * np.arange(n_outputs)

    model = fit(f, cube(2), 120, breakpoints="auto", branches="smooth")
    assert model.breakpoints_[0] == pytest.approx(0.3) and rms_error(model, f).max() < 0.01
