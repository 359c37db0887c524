"""The process that is averaged over its hyperparameters, and the network that copies it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from skhpgsg._branches import averaging
from skhpgsg._branches.committee import Committee
from skhpgsg._branches.learning import learn
from skhpgsg._branches.process.posterior import Effort, Rows
from skhpgsg._core.jit import frozen
from skhpgsg._core.norms import rms


def data_of(rows):
    return averaging._Data(frozen(rows.points.T), frozen(rows.targets), frozen(rows.weights))


def whole(lower):
    return np.tril(lower) + np.tril(lower, -1).T


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 5))
def test_the_likelihood_integrates_over_the_scale(seed, n_inputs):
    rng = np.random.default_rng(seed)
    rows = Rows(rng.uniform(-1, 1, (9, n_inputs)), rng.normal(size=9), rng.uniform(0.2, 3, 9))
    y, factors, found, expected = rows.targets, np.logspace(-8, 14, 2000), [], []
    for scores in rng.normal(size=(2, 6, 7)):
        lower = averaging._among_rows(scores, data_of(rows))
        K = whole(lower)
        # The targets are centred, which takes one of their nine degrees of freedom.
        costs = y @ np.linalg.solve(K, y) / factors + 8 * np.log(factors) + np.linalg.slogdet(K)[1]
        expected.append(logsumexp(-costs / 2))
        found.append(averaging._log_likelihood(lower, frozen(y)))
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-4)


def test_the_chains_agree_with_importance_sampling_from_the_prior():
    rng, X = np.random.default_rng(0), np.linspace(-0.9, 0.6, 6)[:, None]
    rows, places = Rows(X, np.abs(X[:, 0] + 0.1), np.ones(6)), np.array([[-0.12], [1.0]])
    data, means, logs = data_of(rows), [], []
    for scores in rng.normal(size=(12_000, 6, 6)):
        lower = averaging._among_rows(scores, data)
        across = averaging._covariances(scores, frozen(places.T), data.points, False)
        means.append(across @ np.linalg.solve(whole(lower), data.targets))
        logs.append(averaging._log_likelihood(lower, data.targets))
    expected = softmax(logs) @ means
    found = np.mean([averaging.posterior_average(rows, places, 1, rng).means for _ in range(6)], 0)
    assert (np.abs(found - expected) < 0.3 * np.abs(np.mean(means, axis=0) - expected)).all()


def test_a_row_of_no_weight_is_ignored_and_has_its_whole_residual():
    X = np.linspace(-1, 1, 12)[:, None]
    is_wrong = np.arange(12) == 5
    rows = Rows(X, np.sin(2 * X[:, 0]) + is_wrong, np.where(is_wrong, 1e-12, 1))
    average = averaging.posterior_average(rows, X, 0.2, np.random.default_rng(0))
    assert_allclose(rows.transform.values(average.means), np.sin(2 * X[:, 0]), atol=0.02)
    assert rows.transform.slopes(X[5]) * average.residuals[5] == pytest.approx(1, abs=0.02)


def regimes(seed):
    """Return a function of five inputs with more kinks than few rows can place."""
    rng = np.random.default_rng(seed)
    directions, sizes = rng.normal(size=(5, 6)) * 0.6 ** np.arange(5)[:, None], rng.normal(size=6)
    return lambda X: np.maximum(X @ directions - 0.2, 0) @ sizes + 0.3 * np.sin(2 * X[:, 0])


def learnt(f, n_rows, seed=0, earlier=None):
    rng = np.random.default_rng(seed)
    places, X = rng.uniform(-1, 1, (256, 5)), rng.uniform(-1, 1, (n_rows, 5))
    settings = {"kinks": True, "rng": rng, "effort": Effort(), "places": places}
    return learn(earlier, X, f(X), np.ones(n_rows), **settings)


def test_the_average_lowers_the_error_on_few_rows():
    X, ratios = np.random.default_rng(9).uniform(-1, 1, (1000, 5)), []
    for seed in range(4):
        model = learnt(f := regimes(seed), 30, seed)
        alone = replace(model, committee=Committee())
        ratios.append(rms(model.predict(X) - f(X)) / rms(alone.predict(X) - f(X)))
    assert np.exp(np.log(ratios).mean()) < 0.95


def test_an_exact_model_is_left_alone():
    assert not learnt(lambda X: X @ [1, 2, 0, 0, -1] + X[:, 0] ** 2, 30).committee.networks


def test_more_rows_train_networks_of_their_own():
    few = learnt(regimes(0), 45)
    more = learnt(regimes(0), 60, earlier=few)
    assert len(few.committee.networks) == 1 < len(more.committee.networks)
