"""The classifier, against sampling from its prior and against known borders."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skhpgsg._branches.subset import with_fewer_centres
from skhpgsg._core.classifier import SHARP, classify


@pytest.mark.parametrize(("noise", "by_chance"), [(SHARP, 0), (0.5, 0), (SHARP, 0.1)])
def test_evidence_and_probabilities_match_rejection_sampling(noise, by_chance):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (14, 2))
    is_positive = (points[:8] ** 2).sum(axis=1) > 0.7
    fitted = classify(points[:8], is_positive, noise, 0, by_chance)
    squares = cdist(*[points * fitted.inverse_lengths] * 2) ** 2
    prior = 1 + points @ points.T + fitted.variance * (1 + squares / 16) ** -8 + noise * np.eye(14)
    draws = rng.multivariate_normal(np.zeros(14), prior, 300_000) > 0
    seen = draws[:, :8] | (rng.random((len(draws), 8)) < by_chance)
    kept = draws[(seen == is_positive).all(axis=1)]
    nats, gap = (0.5, 0.1) if by_chance else (0.15, 0.08)  # that posterior is far from normal
    assert fitted.nlml == pytest.approx(-np.log(len(kept) / len(draws)), abs=nats)
    assert_allclose(fitted.probabilities(points[8:]), kept[:, 8:].mean(axis=0), atol=gap)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_rows_are_parted_and_the_gradient_matches_differences(seed, n_inputs):
    points = np.random.default_rng(seed).uniform(-1, 1, (60, n_inputs))
    is_positive = np.sin(2 * points.sum(axis=1)) > 0.1
    fitted = classify(points, is_positive, SHARP, 5)
    assert_array_equal(fitted.levels(points) > 0, is_positive)
    steps = 1e-4 * np.eye(n_inputs)
    slopes = np.transpose([fitted.levels(points + h) - fitted.levels(points - h) for h in steps])
    assert_allclose(fitted.gradients(points), slopes / 2e-4, rtol=1e-4, atol=1e-4)


def test_hyperparameters_find_the_inputs_in_which_the_border_bends():
    points, fresh = np.random.default_rng(0).uniform(-1, 1, (2, 600, 4))

    def inside(X):
        return (X[:, :2] ** 2).sum(axis=1) < 0.5

    plain, tuned = (classify(points, inside(points), SHARP, steps) for steps in (0, 10))
    assert tuned.inverse_lengths[:2].min() > 2 * tuned.inverse_lengths[2:].max()
    errors = [np.mean((each.levels(fresh) > 0) != inside(fresh)) for each in (plain, tuned)]
    assert errors[1] < min(errors[0], 0.02)


def test_fewer_centres_move_the_border_by_little_of_its_own_error():
    points, fresh = np.split(np.random.default_rng(0).uniform(-1, 1, (20_200, 3)), [200])
    fitted = classify(points, (points**2).sum(axis=1) > 0.9, SHARP, 0)
    sparse = with_fewer_centres(fitted)
    assert np.count_nonzero(sparse.alpha) < len(fitted.alpha) / 3
    sides = fitted.levels(fresh) > 0
    moved = np.mean(sides != (sparse.levels(fresh) > 0))
    assert moved < 0.5 * np.mean(sides != ((fresh**2).sum(axis=1) > 0.9))
