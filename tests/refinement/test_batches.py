"""A least size for the batches."""

import cases
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import Recorder, cube, fit, rms_error

from skhpgsg import HPSparseGridInterpolator
from skhpgsg.problems import f1


def sizes_of(f, n_inputs, **parameters):
    model = HPSparseGridInterpolator(vectorized=True, **parameters).start(cube(n_inputs))
    sizes = []
    while len(X := model.ask()):
        sizes.append(len(X))
        model.tell(X, f(X))
    return model, sizes


@given(st.integers(1, 12), st.integers(1, 250), st.integers(1, 600), st.integers(1, 2))
def test_every_batch_but_the_last_is_full(n_inputs, batch_size, calls, q_min):
    model, sizes = sizes_of(
        f1, n_inputs, batch_size=batch_size, max_evals=calls, w_max=0, q_min=q_min
    )
    assert sum(sizes) == calls and min(sizes[:-1], default=batch_size) >= batch_size
    assert_allclose(model.predict(model.knots_), f1(model.knots_), atol=1e-13)


@pytest.mark.parametrize(("f", "n_inputs"), [(f1, 10), (cases.borehole, 8), (cases.friedman, 5)])
def test_a_thousand_calls_in_five_rounds(f, n_inputs):
    model, sizes = sizes_of(f, n_inputs, batch_size=200, max_evals=1000, w_max=0)
    assert sizes == [200] * 5
    assert rms_error(model, f) < 5 * rms_error(fit(f, cube(n_inputs), 1000), f)


@pytest.mark.parametrize(
    ("f", "n_inputs"),
    [(f1, 2), (cases.ishigami, 3), (lambda X: np.sin(X[:, 3] + 2 * X[:, 20]), 30)],
)
def test_batches_stay_full_up_to_convergence(f, n_inputs):
    model, sizes = sizes_of(f, n_inputs, batch_size=100)
    assert model.converged_ and min(sizes) >= 100


@pytest.mark.parametrize(("batch_size", "factor"), [(1, 1.3), (16, 2), (64, 3)])
def test_full_batches_do_not_keep_a_kink_from_converging(batch_size, factor):
    def f(X):
        return np.maximum(X[:, 0] + 0.6 * X[:, 1] - 0.9, 0)

    model, sizes = sizes_of(f, 2, batch_size=batch_size)
    assert model.converged_ and sum(sizes) < factor * sum(sizes_of(f, 2)[1])


def test_a_grid_with_few_knots_cannot_fill_a_batch():
    f = Recorder(f1)
    model = fit(f, cube(1), 500, batch_size=200, q_max=3)
    assert len(model.knots_) == 9 and not f.has_repeats


def test_dimensionwise_refinement_expands_enough_levels_for_a_batch():
    model, sizes = sizes_of(
        f1, 5, batch_size=50, max_evals=1000, w_max=0, refinement="dimensionwise"
    )
    assert min(sizes[4:-1]) >= 50
    assert rms_error(model, f1) < 2 * rms_error(
        fit(f1, cube(5), 1000, refinement="dimensionwise"), f1
    )
