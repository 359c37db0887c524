"""The networks that are blended into a hard function's model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from skhpgsg._branches.committee import Committee, _widened, learn_committee
from skhpgsg._branches.learning import learn
from skhpgsg._branches.process.posterior import Effort, Rows
from skhpgsg._branches.training import Trained, _linearised, train
from skhpgsg._core.norms import rms
from skhpgsg._core.perceptron import flattened, forward, random_layers, shaped_like


@settings(max_examples=10)
@given(st.integers(0, 1000), st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_the_jacobian_is_that_of_differences(seed, sizes):
    rng = np.random.default_rng(seed)
    layers, X = random_layers([*sizes, 1], rng), rng.uniform(-1, 1, (7, sizes[0]))
    roots, step = rng.uniform(0.5, 2, 7), 1e-6 * rng.normal(size=len(flattened(layers)))
    up, down = (
        forward(shaped_like(layers, flattened(layers) + h), X)[0][-1] for h in (step, -step)
    )
    jacobian = _linearised(layers, X, np.zeros(7), roots)[1]
    assert_allclose(jacobian @ step, roots * (up - down)[:, 0] / 2, atol=1e-12)


def test_without_hidden_units_it_is_ridge_regression():
    rng = np.random.default_rng(0)
    X, weights = rng.uniform(-1, 1, (30, 3)), rng.uniform(0.2, 3, 30)
    y, start = X @ [1, -2, 0.5] + rng.normal(size=30), Trained(random_layers([3, 1], rng), 0.7)
    trained, residuals = train(start, X, y, weights**0.5, n_rounds=1)
    ridge, terms = Ridge(0.7, fit_intercept=False), np.column_stack([np.ones(30), X])
    assert_allclose(flattened(trained.layers), ridge.fit(terms, y, weights).coef_, atol=1e-7)
    others = cross_val_predict(ridge, terms, y, cv=LeaveOneOut(), params={"sample_weight": weights})
    assert_allclose(residuals, y - others, atol=1e-7)


def test_more_units_change_no_value():
    rng = np.random.default_rng(0)
    narrow, X = Trained(random_layers([3, 4, 3, 1], rng), 0.1), rng.uniform(-1, 1, (9, 3))
    wide = Committee((_widened(narrow, (3, 7, 4, 1), rng),))
    assert_allclose(wide.targets(X)[0], forward(narrow.layers, X)[0][-1][:, 0])


def front(X):
    """A steep step along a bent surface, which no ridge or branch can follow."""
    along = X @ [1, -0.7, 0.5, 0.3] + 0.6 * np.hypot(X[:, 1] + X[:, 2], 0.2)
    return 3 + np.tanh(4 * along) + 0.3 * X[:, 3]


def learnt(f, n_rows, noise=0.0, kinks=True):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n_rows, 4))
    y = f(X) + noise * rng.normal(size=n_rows)
    return learn(None, X, y, np.ones(n_rows), kinks=kinks, rng=rng, effort=Effort(), n_outputs=3)


@pytest.fixture(scope="module")
def blend():
    return learnt(front, 150)


FRESH = np.random.default_rng(1).uniform(-1, 1, (2000, 4))


def test_networks_lower_the_error_at_a_steep_front(blend):
    alone = replace(blend, committee=Committee())
    misses = blend.predict(FRESH) - front(FRESH)
    assert rms(misses) < 0.8 * rms(alone.predict(FRESH) - front(FRESH))
    assert np.mean(np.abs(misses) < 2 * blend.deviation(FRESH)) > 0.85
    assert_allclose(blend.prediction(FRESH).values, blend.predict(FRESH), atol=1e-6)


def test_the_gradient_of_a_blend_is_that_of_differences(blend):
    X, steps = 0.9 * FRESH[:200], 1e-5 * np.eye(4)
    differences = [(blend.predict(X + h) - blend.predict(X - h)) / 2e-5 for h in steps]
    assert blend.committee.share > 0
    assert np.mean(np.abs(blend.gradient(X) - np.transpose(differences)) < 1e-4) > 0.99  # kinks


def test_one_row_that_the_members_miss_by_far_gives_the_networks_no_share(blend):
    X, sizes = blend.lead.functionals.points[:150], blend.lead.residuals.sizes / 10
    sizes[0] = 150 * np.abs(blend.lead.residuals.sizes).mean()  # as beside a jump
    member = replace(blend.lead, residuals=blend.lead.residuals._replace(sizes=sizes))
    rows, rng = Rows(X, front(X), np.ones(150)), np.random.default_rng(0)
    committee = learn_committee(blend.committee, [member], rows, 0.1, rng)
    assert committee.networks and committee.share < 0.1 < blend.committee.share


def test_no_network_joins_an_exact_model_or_a_smooth_one():
    assert not learnt(lambda X: np.abs(X @ [1, 0.5, 0, -0.3]), 70).committee.networks
    assert not learnt(front, 70, kinks=False).committee.networks


def test_noise_does_not_make_networks_look_as_good_as_the_right_model():
    def f(X):
        return np.abs(X @ [1, 0.5, 0, -0.3])

    model = learnt(f, 150, noise=0.05)
    alone = replace(model, committee=Committee())
    assert rms(model.predict(FRESH) - f(FRESH)) < 1.1 * rms(alone.predict(FRESH) - f(FRESH))
