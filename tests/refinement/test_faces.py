"""A function that fails on faces of the box."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import REFINEMENTS, Recorder, assert_same_model, cube, fit, rms_error

pytestmark = pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")


def clean(X):
    return np.exp(X[:, 0] * X[:, 1]) * (1 + X[:, 2]) + np.sin(2 * X[:, 0] * X[:, 3])


def failing(where):
    return lambda X: np.where(where(X), np.nan, clean(X))


FAILING = {
    "two lower faces": failing(lambda X: (X[:, [0, 2]] == 0).any(axis=1)),
    "every face": failing(lambda X: ((X == 0) | (X == 1)).any(axis=1)),
    "a thin layer": failing(lambda X: X[:, 1] > 1 - 1e-3),
    "part of a face": failing(lambda X: (X[:, 0] == 0) & (X[:, 1] > 0.6)),
    "an edge": failing(lambda X: (X[:, :2] == 0).all(axis=1)),
}


@pytest.mark.parametrize("refinement", REFINEMENTS)
@pytest.mark.parametrize("name", FAILING)
def test_a_failing_face_costs_few_calls_and_little_accuracy(name, refinement):
    f = Recorder(FAILING[name])
    model = fit(f, cube(4), 500, refinement=refinement, on_error="skip")
    assert len(f.points) == 500 and not f.has_repeats and len(model.failed_points_) <= 20
    unharmed = fit(clean, cube(4), 500, refinement=refinement)
    assert rms_error(model, clean) < 5 * rms_error(unharmed, clean)
    assert_array_equal(model.values_, f.f(model.knots_))
    assert_allclose(model.predict(model.knots_), model.values_, atol=1e-12)
    assert model.history_["n_knots"][-1] == len(model.knots_)


def test_one_failing_point_does_not_condemn_its_face():
    model = fit(
        failing(lambda X: (X == [0, 0.5, 0.5, 0.5]).all(axis=1)), cube(4), 200, on_error="skip"
    )
    assert len(model.failed_points_) == 1 and (model.knots_[:, 0] == 0).sum() > 10


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_face_is_not_approached_so_closely_that_f_cancels():
    def f(X):
        return (1 - np.cos(X[:, 0])) / X[:, 0] ** 2 * np.exp(X[:, 1])

    model = fit(f, cube(2), 100, on_error="skip")
    assert model.predict([[0, 1]]) == pytest.approx(np.e / 2, abs=1e-5)


@pytest.mark.parametrize("calls", [10, 12, 16, 20, 60])
def test_a_budget_may_end_while_faces_are_examined(calls):
    f = failing(lambda X: (X[:, 0] == 0) | (X[:, 2] < 1e-3))
    model = fit(f, cube(4), calls, on_error="skip", warm_start=True)
    assert model.n_evals_ == model.history_["n_evals"][-1] == calls
    model.set_params(max_evals=100).fit(f, cube(4))
    assert_same_model(model, fit(f, cube(4), 100, on_error="skip"))
