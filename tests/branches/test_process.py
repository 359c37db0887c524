"""The branch model's linear algebra, against naive references."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhpgsg._branches import joints, tuning
from skhpgsg._branches.doubt import Residuals
from skhpgsg._branches.fences import Fences
from skhpgsg._branches.kernels import N_SHARED, RIDGE
from skhpgsg._branches.labels import Review
from skhpgsg._branches.limits import find_limits
from skhpgsg._branches.posterior import Posterior, Rows
from skhpgsg._branches.prior import LINEAR, OFF, Prior, Sites
from skhpgsg._branches.scales import Scale
from skhpgsg._branches.surface import Surface

TREES = ((-1, (1, 5, 6), 7), (1, 8, 9))
seeds, inputs = st.integers(0, 1000), st.sampled_from([1, 3, 6])


def random_posterior(seed, n_inputs, n_rows=24, power=1):
    rng = np.random.default_rng(seed)
    logs = rng.normal(-0.5, 0.5, (10, 2 + 2 * n_inputs))
    logs[1:N_SHARED, LINEAR] = logs[RIDGE, 2:-n_inputs] = OFF
    logs[[1, 2, 3, 6, 9], -n_inputs:] = 0
    prior = Prior(TREES, logs, rng.normal(0, 0.5, n_inputs), -4.0)
    labels = np.array([5 + np.arange(n_rows) % 3, 8 + np.arange(n_rows) % 2])
    points, values = rng.uniform(-1, 1, (n_rows, n_inputs)), rng.uniform(2, 3, n_rows)
    return Posterior(Rows(points, values, rng.uniform(1, 2, n_rows), power), prior, labels)


def naive_covariance(prior, piece, A, B):
    curved, linear = np.exp(prior.logs[piece, :2])
    c = np.tanh(prior.bends)
    gaps = np.log1p(c * A)[:, None] / c - np.log1p(c * B) / c
    log_rates, direction = prior.logs[piece, 2:].reshape(2, -1)
    gaps = np.abs(gaps * np.exp(log_rates))
    if direction.any():
        gaps = np.dstack([gaps, (A[:, None] - B) @ direction])
    r = gaps if piece == 2 else np.linalg.norm(gaps, axis=2, keepdims=True)
    shape = (1 + 3 * r) / (1 + r) ** 3 if piece in (1, 2) else (1 + r**2 / 16) ** -8
    return curved * shape.sum(axis=2) + linear * A @ B.T + (piece == 0 or piece >= N_SHARED)


def naive_means(posterior, points, rows=slice(None)):
    """Return each piece's mean at the points, given some of the rows."""
    prior, X, loads = posterior.prior, posterior.rows.points[rows], posterior.sites.loads[:, rows]
    K = sum(naive_covariance(prior, p, X, X) * np.outer(own, own) for p, own in enumerate(loads))
    weights = np.linalg.solve(K + np.diag(posterior.noise[rows]), posterior.rows.targets[rows])
    return np.array(
        [naive_covariance(prior, p, points, X) @ (own * weights) for p, own in enumerate(loads)]
    )


def naive_value(means):
    return (
        means[:5].sum(axis=0) + np.minimum(means[5:7].max(axis=0), means[7]) + means[8:].max(axis=0)
    )


def surface_of(posterior):
    residuals = Residuals(posterior.misses, 1 / posterior.precisions)
    parts = posterior.sites, posterior.weights, posterior.noise, residuals
    return Surface(posterior.prior, posterior.rows.scale, *parts)


@given(seeds, inputs, st.sampled_from([0, 1, 2]))
def test_compiled_values_and_gradients_match_the_formula(seed, n_inputs, power):
    posterior = random_posterior(seed, n_inputs, power=power)
    surface = Surface.from_stored(surface_of(posterior).stored())
    points = np.random.default_rng(seed).uniform(-0.99, 0.99, (9, n_inputs))

    def expected(at):
        return posterior.rows.scale.values(naive_value(naive_means(posterior, at)))

    assert_allclose(surface.predict(points), expected(points), atol=1e-9)
    assert_allclose(surface.outlook(points).values, expected(points), atol=1e-9)
    steps = 1e-7 * np.eye(n_inputs)
    slopes = np.transpose([(expected(points + h) - expected(points - h)) / 2e-7 for h in steps])
    assert_allclose(surface.gradient(points), slopes, rtol=1e-3, atol=1e-4)


@given(seeds, inputs)
def test_a_fence_pushes_its_branch_back_in_values_and_gradients(seed, n_inputs):
    posterior, rng = random_posterior(seed, n_inputs), np.random.default_rng(seed)
    fences = Fences(np.array([5, 9]), rng.normal(size=(2, n_inputs + 1)), np.array([-2.0, -0.5]))
    surface = Surface.from_stored(replace(surface_of(posterior), fences=fences).stored())
    points = rng.uniform(-0.99, 0.99, (9, n_inputs))

    def expected(at):
        means = naive_means(posterior, at)
        for branch, plane, push in zip(*fences, strict=True):
            means[branch] += push * np.maximum(at @ plane[:-1] + plane[-1], 0)
        return posterior.rows.scale.values(naive_value(means))

    assert_allclose(surface.predict(points), expected(points), atol=1e-9)
    assert_allclose(surface.outlook(points).values, expected(points), atol=1e-9)
    steps = 1e-7 * np.eye(n_inputs)
    slopes = np.transpose([(expected(points + h) - expected(points - h)) / 2e-7 for h in steps])
    assert_allclose(surface.gradient(points), slopes, rtol=1e-3, atol=1e-4)


def test_thinning_keeps_few_centres_of_a_ridge_and_moves_no_prediction_much():
    posterior = random_posterior(0, 3, n_rows=120)
    surface, points = surface_of(posterior), np.random.default_rng(0).uniform(-1, 1, (500, 3))
    thinned = Surface.from_stored(surface.finished().stored())
    assert 0 < np.count_nonzero(thinned.thinned[RIDGE]) < 15
    misses = (thinned.predict(points) - surface.predict(points)) / surface.scale.slopes(
        points[:, 0]
    )
    assert np.sqrt(np.mean(misses**2)) < 0.1 * np.abs(posterior.misses).mean()


@pytest.mark.parametrize("n_inputs", [1, 3])
def test_the_likelihoods_gradient_matches_differences(n_inputs):
    posterior = random_posterior(0, n_inputs)
    slopes, flat = tuning._slopes(posterior), tuning._flatten(posterior.prior)
    for entry in np.flatnonzero(np.isfinite(flat) & (flat != 0)):
        step = 1e-5 * (np.arange(len(flat)) == entry)
        up, down = (tuning._with_flat(posterior, flat + h).surprise for h in (step, -step))
        gradient = (slopes.traces[entry] - slopes.fits[entry]) / 2
        assert gradient == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-5)


def test_labels_by_place_are_those_of_a_fit_without_the_row():
    posterior = random_posterior(1, 2)
    review, points = Review(posterior), posterior.rows.points
    for row in range(len(points)):
        means = naive_means(posterior, points[[row]], np.arange(len(points)) != row)
        assert review.by_place()[1, row] == 8 + means[8:].argmax()


def test_one_limit_gives_the_mean_of_a_truncated_normal():
    points, values = np.array([[-0.5], [0.5]]), np.array([0.0, 1.0])
    logs = np.vstack([Prior.initial(1).logs, np.zeros((2, 4))])
    prior = Prior(((1, 5, 6),), logs, np.zeros(1), -6.0)
    posterior = Posterior(Rows(points, values, np.ones(2)), prior, np.array([[5, 6]]))
    gaps = Review(posterior).gaps
    first = int((gaps.means / gaps.variances**0.5).argmax())
    limits, mean, deviation = (
        find_limits(posterior, gaps),
        gaps.means[first],
        gaps.variances[first] ** 0.5,
    )
    only = limits._replace(
        sites=Sites(limits.sites.points[:1], limits.sites.loads[:, :1]),
        targets=limits.targets[:1],
        noise=limits.noise[:1],
    )
    model = only.imposed_on(posterior)
    found = prior.covariance(only.sites, model.sites) @ model.weights
    assert found[0] == pytest.approx(
        stats.truncnorm(-np.inf, -mean / deviation, mean, deviation).mean()
    )


@given(seeds)
def test_the_winner_is_behind_or_ahead_of_each_rival(seed):
    values, tree = np.random.default_rng(seed).normal(size=(10, 30)), (1, TREES[0], (-1, 8, 9))
    labels = joints.winners(tree, values)
    held = values[labels, range(30)]
    left = np.minimum(values[5:7].max(axis=0), values[7])
    assert_array_equal(held, np.maximum(left, values[8:].min(axis=0)))
    signs = np.zeros(values.shape)
    joints.mark_rivals(joints.flatten((tree,)), labels[None], values, signs)
    assert (signs * (values - held) <= 0).all() and (signs != 0).any(axis=0).all()
    assert joints.unflatten(joints.flatten((tree, TREES[1]))) == (tree, TREES[1])


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("size", [-1e-170, 1, 1e170])
def test_a_scale_rises_with_the_values_and_can_be_undone(power, size):
    values = np.sort(size * np.array([1, 2, 5.0]))
    scale = Scale.fitting(values, power)
    targets = scale.targets(values)
    assert (np.diff(targets) > 0).all()
    assert_allclose(scale.values(targets), values)
    assert scale.log_jacobian(values) == pytest.approx(
        np.log(scale.slopes(targets) / np.ptp(values)).sum()
    )
