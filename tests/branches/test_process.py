"""The branch model's linear algebra, against naive references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhpgsg._branches.member import Member
from skhpgsg._branches.model import BranchModel
from skhpgsg._branches.process import hyperparameters, trees
from skhpgsg._branches.process.kernels import N_SHARED, RIDGE
from skhpgsg._branches.process.posterior import Conditioned, Posterior, Rows
from skhpgsg._branches.process.prior import LINEAR, OFF, Functionals, Prior
from skhpgsg._branches.process.transform import OutputTransform
from skhpgsg._branches.storage import load_model, store_model
from skhpgsg._branches.structure.gates import Gate, Plane
from skhpgsg._branches.structure.inequalities import find_inequalities
from skhpgsg._branches.structure.labels import LeaveOneOut
from skhpgsg._branches.uncertainty import Residuals
from skhpgsg._core.classifier import classify

TREES = ((-1, (1, 5, 6), 7), (1, 8, 9))
seeds, inputs = st.integers(0, 1000), st.sampled_from([1, 3, 6])


def random_posterior(seed, n_inputs, n_rows=24, power=1):
    rng = np.random.default_rng(seed)
    theta = rng.normal(-0.5, 0.5, (10, 2 + 2 * n_inputs))
    theta[1:N_SHARED, LINEAR] = theta[RIDGE, 2:-n_inputs] = OFF
    theta[[1, 2, 3, 6, 9], -n_inputs:] = 0
    prior = Prior(TREES, theta, rng.normal(0, 0.5, n_inputs), -4.0)
    labels = np.array([5 + np.arange(n_rows) % 3, 8 + np.arange(n_rows) % 2])
    points, values = rng.uniform(-1, 1, (n_rows, n_inputs)), rng.uniform(2, 3, n_rows)
    return Posterior(Rows(points, values, rng.uniform(1, 2, n_rows), power), prior, labels)


def naive_covariance(prior, component, A, B):
    curved, linear = np.exp(prior.theta[component, :2])
    c = np.tanh(prior.warps)
    gaps = np.log1p(c * A)[:, None] / c - np.log1p(c * B) / c
    log_inverse_lengths, direction = prior.theta[component, 2:].reshape(2, -1)
    gaps = np.abs(gaps * np.exp(log_inverse_lengths))
    if direction.any():
        gaps = np.dstack([gaps, (A[:, None] - B) @ direction])
    r = gaps if component == 2 else np.linalg.norm(gaps, axis=2, keepdims=True)
    shape = (1 + 3 * r) / (1 + r) ** 3 if component in (1, 2) else (1 + r**2 / 16) ** -8
    return curved * shape.sum(axis=2) + linear * A @ B.T + (component == 0 or component >= N_SHARED)


def naive_means(posterior, points, rows=slice(None)):
    """Return each component's mean at the points, given some of the rows."""
    prior, X, loadings = (
        posterior.prior,
        posterior.rows.points[rows],
        posterior.functionals.loadings[:, rows],
    )
    K = sum(naive_covariance(prior, p, X, X) * np.outer(own, own) for p, own in enumerate(loadings))
    weights = np.linalg.solve(K + np.diag(posterior.noise[rows]), posterior.rows.targets[rows])
    return np.array(
        [naive_covariance(prior, p, points, X) @ (own * weights) for p, own in enumerate(loadings)]
    )


def naive_value(means):
    return (
        means[:5].sum(axis=0) + np.minimum(means[5:7].max(axis=0), means[7]) + means[8:].max(axis=0)
    )


def model_of(posterior, gates=()):
    residuals = Residuals(posterior.loo_residuals, 1 / posterior.precisions)
    parts = posterior.functionals, posterior.alpha, posterior.noise, residuals
    return BranchModel((Member(posterior.prior, posterior.rows.transform, *parts, gates=gates),))


def check_formula(model, expected, points):
    assert_allclose(model.predict(points), expected(points), atol=1e-9)
    assert_allclose(model.prediction(points).values, expected(points), atol=1e-9)
    steps = 1e-7 * np.eye(points.shape[1])
    slopes = np.transpose([(expected(points + h) - expected(points - h)) / 2e-7 for h in steps])
    assert_allclose(model.gradient(points), slopes, rtol=1e-3, atol=1e-4)


@given(seeds, inputs, st.sampled_from([0, 1, 2]))
def test_compiled_values_and_gradients_match_the_formula(seed, n_inputs, power):
    posterior = random_posterior(seed, n_inputs, power=power)
    model = load_model(store_model(model_of(posterior)))
    points = np.random.default_rng(seed).uniform(-0.99, 0.99, (9, n_inputs))

    def expected(at):
        return posterior.rows.transform.values(naive_value(naive_means(posterior, at)))

    check_formula(model, expected, points)


@given(seeds, inputs)
def test_gates_push_their_branches_back_in_values_and_gradients(seed, n_inputs):
    posterior, rng = random_posterior(seed, n_inputs), np.random.default_rng(seed)
    plane, curved = (
        rng.normal(size=n_inputs + 1),
        classify(posterior.rows.points, posterior.labels[1] > 8, 0.1, 0),
    )
    gates = Gate(5, -2.0, Plane(plane)), Gate(9, -0.5, curved, partner=8)
    model = load_model(store_model(model_of(posterior, gates)))

    def expected(at):
        means = naive_means(posterior, at)
        means[5] -= 2 * np.maximum(at @ plane[:-1] + plane[-1], 0)
        means[[9, 8]] -= 0.5 * np.maximum(np.outer([1, -1], curved.levels(at)), 0)
        return posterior.rows.transform.values(naive_value(means))

    check_formula(model, expected, rng.uniform(-0.99, 0.99, (9, n_inputs)))


@given(seeds)
def test_a_border_that_the_other_members_lack_adds_no_error(seed):
    posterior, rng = random_posterior(seed, 3), np.random.default_rng(seed)
    gated = model_of(posterior, (Gate(5, -200.0, Plane(rng.normal(size=4))),)).lead
    plain, points = model_of(posterior), rng.uniform(-1, 1, (200, 3))
    both = BranchModel((gated, plain.lead, plain.lead)).prediction(points)
    assert (both.gated <= plain.prediction(points).deviations * (1 + 1e-9)).all()


@given(seeds, st.integers(2, 4))
def test_a_model_is_the_median_of_its_members(seed, count):
    posteriors = [random_posterior(seed + each, 3, power=each % 3) for each in range(count)]
    model = load_model(store_model(BranchModel(tuple(model_of(each).lead for each in posteriors))))

    def expected(at):
        values = [
            each.rows.transform.values(naive_value(naive_means(each, at))) for each in posteriors
        ]
        return np.median(values, axis=0)

    check_formula(model, expected, np.random.default_rng(seed).uniform(-0.99, 0.99, (9, 3)))


def test_thinning_keeps_few_centres_of_a_ridge_and_moves_no_prediction_much():
    posterior = random_posterior(0, 3, n_rows=120)
    model, points = model_of(posterior), np.random.default_rng(0).uniform(-1, 1, (500, 3))
    thinned = load_model(store_model(model.finished()))
    assert 0 < np.count_nonzero(thinned.lead.subset_alpha[RIDGE]) < 15
    misses = (thinned.predict(points) - model.predict(points)) / model.lead.transform.slopes(
        points[:, 0]
    )
    assert np.sqrt(np.mean(misses**2)) < 0.1 * np.abs(posterior.loo_residuals).mean()


@pytest.mark.parametrize("n_inputs", [1, 3])
def test_the_likelihoods_gradient_matches_differences(n_inputs):
    posterior = random_posterior(0, n_inputs)
    slopes, flat = (
        hyperparameters._derivatives(posterior),
        hyperparameters._flatten(posterior.prior),
    )
    for entry in np.flatnonzero(np.isfinite(flat) & (flat != 0)):
        step = 1e-5 * (np.arange(len(flat)) == entry)
        up, down = (hyperparameters._with_flat(posterior, flat + h).nlml for h in (step, -step))
        gradient = (slopes.traces[entry] - slopes.fits[entry]) / 2
        assert gradient == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-5)


def test_labels_by_place_are_those_of_a_fit_without_the_row():
    posterior = random_posterior(1, 2)
    leave_one_out, points = LeaveOneOut(posterior), posterior.rows.points
    for row in range(len(points)):
        means = naive_means(posterior, points[[row]], np.arange(len(points)) != row)
        assert leave_one_out.by_place()[1, row] == 8 + means[8:].argmax()


def test_one_limit_gives_the_mean_of_a_truncated_normal():
    points, values = np.array([[-0.5], [0.5]]), np.array([0.0, 1.0])
    theta = np.vstack([Prior.initial(1).theta, np.zeros((2, 4))])
    prior = Prior(((1, 5, 6),), theta, np.zeros(1), -6.0)
    posterior = Posterior(Rows(points, values, np.ones(2)), prior, np.array([[5, 6]]))
    gaps = LeaveOneOut(posterior).gaps
    first = int((gaps.means / gaps.variances**0.5).argmax())
    limits, mean, deviation = (
        find_inequalities(posterior, gaps),
        gaps.means[first],
        gaps.variances[first] ** 0.5,
    )
    only = limits._replace(
        functionals=Functionals(limits.functionals.points[:1], limits.functionals.loadings[:, :1]),
        targets=limits.targets[:1],
        noise=limits.noise[:1],
    )
    model = only.imposed_on(posterior)
    found = prior.covariance(only.functionals, model.functionals) @ model.alpha
    assert found[0] == pytest.approx(
        stats.truncnorm(-np.inf, -mean / deviation, mean, deviation).mean()
    )


@given(seeds)
def test_the_winner_is_behind_or_ahead_of_each_rival(seed):
    values, tree = np.random.default_rng(seed).normal(size=(10, 30)), (1, TREES[0], (-1, 8, 9))
    labels = trees.winners(tree, values)
    held = values[labels, range(30)]
    left = np.minimum(values[5:7].max(axis=0), values[7])
    assert_array_equal(held, np.maximum(left, values[8:].min(axis=0)))
    signs = np.zeros(values.shape)
    trees.mark_rivals(trees.flatten((tree,)), labels[None], values, signs)
    assert (signs * (values - held) <= 0).all() and (signs != 0).any(axis=0).all()
    assert trees.unflatten(trees.flatten((tree, TREES[1]))) == (tree, TREES[1])


@pytest.mark.parametrize(("power", "origin"), [(0, 0), (1, 0), (2, 0), (0, 0.9), (0, 6)])
@pytest.mark.parametrize("size", [-1e-170, 1, 1e170])
def test_a_scale_rises_with_the_values_and_can_be_undone(power, origin, size):
    values = np.sort(size * np.array([1, 2, 5.0]))
    transform = OutputTransform.fitting(values, power, origin * size)
    targets = transform.targets(values)
    assert (np.diff(targets) > 0).all()
    assert_allclose(transform.values(targets), values)
    assert transform.log_jacobian(values) == pytest.approx(
        np.log(transform.slopes(targets) / np.ptp(values)).sum()
    )


@given(seeds)
def test_no_variance_is_negative_where_the_rows_determine_f(seed):
    rng, prior = np.random.default_rng(seed), Prior.initial(3)
    prior.theta[1:, :2], prior.theta[0, 2:5] = OFF, -2
    rows, new = (Functionals(rng.uniform(-1, 1, (n, 3)), np.ones((N_SHARED, n))) for n in (200, 50))
    rows.points[:100, 0] = -1  # early rows that leave much open are the hard case
    model = Conditioned(prior, rows, np.zeros(200), targets=np.zeros(200))
    whitened = model.whitened(prior.covariance(new, rows))
    assert (np.vecdot(whitened, whitened) < prior.diagonal(new)).all()
