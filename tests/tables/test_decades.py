"""Columns that span decades get a logarithmic axis where that pays, and no answer shows it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import cube, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg.exceptions import AccuracyWarning


def power_law(X):
    return X[:, 0] ** -0.25 * (1 + X[:, 1])


def over_decades(count, seed):
    X = uniform(cube(2), count, seed)
    return np.column_stack([10 ** (4 * X[:, 0] - 6), X[:, 1]])


X, NEW = over_decades(200, 0), over_decades(500, 1)
NEW = NEW[np.all((X.min(axis=0) < NEW) & (X.max(axis=0) > NEW), axis=1)]


@pytest.mark.parametrize("bounds", [None, [(1e-6, 1e-2), (0, 1)]])
def test_a_power_law_is_learnt_and_answered_in_the_users_units(bounds):
    model = HPSparseGridRegressor().fit(X, power_law(X), bounds=bounds)
    assert_allclose(model.predict(NEW), power_law(NEW), rtol=0.03)
    slopes = model.gradient(NEW)[:, 0] * NEW[:, 0] / power_law(NEW)
    assert np.median(np.abs(slopes + 0.25)) < 0.01
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW))
    assert np.isfinite(model.predict([[0, 0.5], [-1, 0.5]], return_std=True)).all()

    (low, high), (bottom, top) = bounds or zip(X.min(axis=0), X.max(axis=0), strict=True)
    mean = (high**0.75 - low**0.75) / 0.75 / (high - low) * (1 + (bottom + top) / 2)
    assert model.mean() == pytest.approx(mean, rel=3e-3)
    assert model.integrate() == pytest.approx(mean * (high - low) * (top - bottom), rel=3e-3)


def test_a_polynomial_stays_exact():
    model = HPSparseGridRegressor().fit(X, 100 * X[:, 0] * X[:, 1])
    assert_allclose(model.predict(NEW), 100 * NEW[:, 0] * NEW[:, 1], atol=1e-6)


def test_uniform_statistics_warn_of_the_corner_that_such_rows_leave_unseen():
    rows = 10 ** (3 * uniform(cube(3), 80))
    model = HPSparseGridRegressor().fit(rows, np.log(rows).sum(axis=1))
    with pytest.warns(AccuracyWarning, match="unseen"):
        model.mean()
    low, high = rows.min(axis=0), rows.max(axis=0)
    mean = model.mean(list(map(stats.loguniform, low, high)))
    assert mean == pytest.approx(np.log(low * high).sum() / 2, rel=1e-3)
