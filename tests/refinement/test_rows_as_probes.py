"""Known rows as probes and as knots."""

import numpy as np
import pytest
from support import Recorder, cube, fit, rms_error, uniform

from skhpgsg import HPSparseGridInterpolator

pytestmark = pytest.mark.filterwarnings("ignore:.*earlier runs lie off")
ROWS = uniform(cube(2), 2000, seed=1)


def smooth(X):
    return np.exp(X[:, 0] * X[:, 1]) + np.sin(2 * X[:, 1])


def peaked(X):
    return smooth(X) + np.exp(-((X - [0.31, 0.69]) ** 2).sum(axis=1) / 2e-4)


def fit_with(f, X, y=None, **parameters):
    model = HPSparseGridInterpolator(**parameters)
    return model.fit(f, cube(2), known=(X, f(X) if y is None else y))


def test_rows_reveal_a_peak_that_the_probes_miss():
    assert rms_error(HPSparseGridInterpolator().fit(peaked, cube(2)), peaked) > 0.01
    model = fit_with(peaked, ROWS)
    assert model.converged_ and rms_error(model, peaked) < 1e-3


@pytest.mark.filterwarnings("ignore:Rows of known contradict")
@pytest.mark.parametrize(
    "X", [ROWS, np.vstack([ROWS[:500], 0.02 * ROWS + [0.3, 0.68]])], ids=["even", "clustered"]
)
def test_the_estimate_counts_an_error_at_the_rows_by_its_region(X):
    model = fit_with(peaked, X, max_evals=40, w_max=0)
    assert 0.3 < model.error_estimate_ / rms_error(model, peaked) < 3


def test_a_cluster_of_rows_does_not_vouch_for_the_box():
    plain = HPSparseGridInterpolator().fit(smooth, cube(2))
    model = fit_with(smooth, ROWS / 100)
    assert model.converged_ and model.n_evals_ <= 1.15 * plain.n_evals_
    assert 0.3 < model.error_estimate_ / rms_error(model, smooth) < 3


@pytest.mark.parametrize("n_false", [1, len(ROWS)])
def test_false_rows_are_not_chased(n_false):
    y = smooth(ROWS) + 0.5 * (np.arange(len(ROWS)) < n_false)
    with pytest.warns(UserWarning, match="contradict"):
        model = fit_with(smooth, ROWS, y)
    assert model.converged_ and model.n_evals_ < 200 and model.error_estimate_ < 1e-3


def test_a_factorial_design_becomes_knots_at_once():
    X = np.reshape(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), (2, -1)).T
    f = Recorder(smooth)
    model = fit_with(f, X, smooth(X), max_evals=20, w_max=0)
    assert set(map(tuple, X)) <= set(map(tuple, model.knots_)) - set(map(tuple, f.points))
    assert rms_error(model, smooth) < rms_error(fit(smooth, cube(2), 20), smooth) / 30
