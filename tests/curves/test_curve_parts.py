"""The curve model's parts, each against a slower calculation of the same thing."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from skhpgsg._curves import process, registration, storage
from skhpgsg._curves.basis import Basis, Split
from skhpgsg._curves.kinks import Anchors, Sheet
from skhpgsg._curves.missing import imputed, left_out_of_own_rows
from skhpgsg._curves.model import Synthesis, _needs_basis
from skhpgsg._curves.network import Network
from skhpgsg._curves.trend import Decoder, Table, read_positions
from skhpgsg._curves.uncertainty import Uncertainty
from skhpgsg._curves.units import units_of

seeded = settings(max_examples=8, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


def problem(seed, n_rows=12, n_inputs=2):
    """Return a generator, rows, and hyperparameters with their kernel."""
    rng = np.random.default_rng(seed)
    theta = np.append(0.4 * rng.normal(size=n_inputs * (n_inputs + 2)), [-1, 0.3, -2, -5])
    return rng, rng.uniform(-1, 1, (n_rows, n_inputs)), theta, process._unpacked(theta, n_inputs)


def covariance(kernel, A, B):
    a, b = (np.log(1 + kernel.warps * each) / kernel.warps @ kernel.metric for each in (A, B))
    r = np.linalg.norm(a[:, None] - b, axis=2)
    rough = (1 + 3 * kernel.stretch * r) / (1 + kernel.stretch * r) ** 3
    return (1 + r**2 / 32) ** -16 + kernel.rough * rough + kernel.linear * (1 + A @ B.T)


def posterior(kernel, X, Y, new):
    K = covariance(kernel, X, X) + kernel.nugget * np.eye(len(X))
    return covariance(kernel, new, X) @ np.linalg.solve(K, Y)


def pulses(X, positions):
    return np.exp(-((positions - 0.4 * X[:, :1] - 0.2 * X[:, 1:] ** 2) ** 2) / 0.02)


@seeded
@given(seeds)
def test_leave_one_out_is_that_of_refits(seed):
    rng, X, _, kernel = problem(seed)
    Y = rng.normal(size=(len(X), 5))
    expansion = Basis(np.zeros(5, int), [kernel]).conditioned(Split(), X, Y)
    Y -= Y.mean(axis=0)
    refits = [posterior(kernel, np.delete(X, i, 0), np.delete(Y, i, 0), X[[i]]) for i in range(12)]
    np.testing.assert_allclose(expansion.leave_one_out(), Y - np.vstack(refits), atol=1e-7)


def test_only_a_remainder_that_is_mostly_tiny_and_beyond_foresight_gets_no_basis():
    rng, X, _, kernel = problem(0, 60)
    left = 1e-5 * rng.normal(size=(60, 20))
    left[:, 7] += 5e-4 * X[:, 0]
    left[:, 9] *= 1000
    left[17, 12] = 1  # a row across a jump
    expansion = Basis(np.zeros(20, int), [kernel]).conditioned(Split(), X, left)
    assert np.flatnonzero(_needs_basis(expansion, left, np.ones(20))).tolist() == [7, 9]


@seeded
@given(seeds, st.integers(1, 4))
def test_the_likelihoods_gradient(seed, n_inputs):
    rng, X, theta, _ = problem(seed, n_inputs=n_inputs)
    scores = rng.normal(size=(len(X), 3))
    numeric = approx_fprime(theta, lambda each: process._cost(each, X, scores, 2.0)[0], 1e-7)
    np.testing.assert_allclose(process._cost(theta, X, scores, 2.0)[1], numeric, atol=1e-4)


@seeded
@given(seeds, st.sampled_from([5, 40]), st.sampled_from([Split((1, 3)), Split(n_clusters=3)]))
def test_blocks_with_one_kernel_are_a_process_per_output_at_any_size(seed, n_outputs, split):
    rng, X, _, kernel = problem(seed)
    sizes, new = 10 ** rng.uniform(-3, 3, n_outputs), rng.uniform(-1, 1, (7, 2))
    Y = sizes * rng.normal(size=(len(X), n_outputs))
    basis = Basis(np.arange(n_outputs) % split.n_clusters, [kernel] * 3)
    expected = Y.mean(axis=0) + posterior(kernel, X, Y - Y.mean(axis=0), new)
    expansion, some = basis.conditioned(split, X, Y), np.array([1, 3, 4])
    np.testing.assert_allclose(expansion.predict(new) / sizes, expected / sizes, atol=1e-6)
    np.testing.assert_allclose(expansion.of_outputs(some).predict(new), expected[:, some], 1e-4)


@seeded
@given(seeds)
def test_a_missing_value_is_predicted_from_its_outputs_other_rows(seed):
    rng, X, _, kernel = problem(seed)
    Y = np.where(rng.random((len(X), 6)) < 0.2, np.nan, rng.normal(size=(len(X), 6)))
    for y, filled in zip(Y.T, imputed(kernel, X, Y).T, strict=True):
        has, mean = ~np.isnan(y), np.nanmean(y)
        np.testing.assert_array_equal(filled[has], y[has])
        expected = mean + posterior(kernel, X[has], y[has] - mean, X[~has])
        np.testing.assert_allclose(filled[~has], expected, atol=1e-8)


@seeded
@given(seeds)
def test_an_output_is_judged_by_its_own_rows_alone(seed):
    rng, X, _, kernel = problem(seed)
    Y, is_missing = rng.normal(size=(len(X), 4)), rng.random((len(X), 4)) < 0.3
    K = covariance(kernel, X, X) + kernel.nugget * np.eye(len(X))
    residuals, variances = left_out_of_own_rows(np.linalg.inv(K), Y, is_missing)
    for j, has in enumerate(~is_missing.T):
        own, y = np.linalg.inv(K[np.ix_(has, has)]), Y[has, j] - Y[has, j].mean()
        np.testing.assert_allclose(residuals[has, j], own @ y / own.diagonal() ** 0.5, atol=1e-7)
        left = K - K[:, has] @ own @ K[has]
        np.testing.assert_allclose(variances[:, j], left.diagonal(), atol=1e-8)


@seeded
@given(seeds)
def test_a_pick_lowers_the_summed_variance_most_given_the_points_in_flight(seed):
    rng, X, _, kernel = problem(seed)
    pool, coming = np.split(rng.uniform(-1, 1, (32, 2)), [30])

    def variances(*rows):
        rows = np.vstack(rows)
        explained = posterior(kernel, rows, covariance(kernel, rows, pool), pool)
        return (covariance(kernel, pool, pool) - explained).diagonal()

    uncertainty = Uncertainty.of_rows(kernel, X, rng.normal(size=(len(X), 3)))
    (pick,) = uncertainty.best_points(pool, variances(X) + kernel.nugget, coming, 1)
    gains = [(variances(X, coming) - variances(X, coming, each)).sum() for each in pool]
    assert gains[pick] > 0.98 * max(gains)


@seeded
@given(seeds)
def test_the_decoder_interpolates(seed):
    rng = np.random.default_rng(seed)
    knots, positions = np.sort(np.append(rng.uniform(-1, 1, 5), [-1, 1])), rng.uniform(-1, 1, 20)
    z = rng.normal(size=(3, 7))
    found = Decoder.interpolating(knots, positions).add(z, np.ones((3, 20)))
    np.testing.assert_allclose(found - 1, [np.interp(positions, knots, each) for each in z])


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["0", "3.0", "1", "4"], [-1, 0.5, -0.5, 1]),
        (["1", "10", "1000", "1e4"], [-1, -0.5, 0.5, 1]),
        (["a", "1", "2", "5"], [-1, -1 / 3, 1 / 3, 1]),
        (["1", "1.0", "2", "5"], [-1, -1 / 3, 1 / 3, 1]),
        (["0", "1", "2", "inf"], [-1, -1 / 3, 1 / 3, 1]),
    ],
)
def test_positions(names, expected):
    np.testing.assert_allclose(read_positions(names, 4), expected)


def test_the_registrations_gradient():
    rng, X, _, kernel = problem(0)
    knots, stations = np.linspace(-1, 1, 30), np.linspace(-1.4, 1.4, 42)
    precision, splines = process.inverse(kernel.factor(X)), rng.random((8, 42))
    misfit = registration._Misfit(
        precision, registration._features(X), pulses(X, knots), knots, splines, stations
    )
    at = 0.2 * rng.normal(size=40)
    numeric = approx_fprime(at, lambda each: misfit.with_gradient(each)[0], 1e-8)
    np.testing.assert_allclose(misfit.with_gradient(at)[1], numeric, atol=1e-5)


def test_registration_follows_a_moving_pulse_that_a_basis_blurs():
    rng, X, _, _ = problem(0, 20)
    positions, new = np.linspace(-1, 1, 100), rng.uniform(-1, 1, (200, 2))
    Y = pulses(X, positions)
    plain = Basis.learnt(None, Split(), X, Y).conditioned(Split(), X, Y)
    aligned = registration.Registration.learnt(None, Table(X, Y, positions, True), rng)
    errors = [np.std(each.predict(new) - pulses(new, positions)) for each in (aligned, plain)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("kind", [Network, registration.Registration, Sheet, Anchors])
def test_a_trend_learns_has_its_slopes_and_is_stored(kind):
    rng, X, _, _ = problem(1, 14)
    positions, new = rng.permutation(np.linspace(-1, 1, 120)), rng.uniform(-0.9, 0.9, (5, 2))

    def f(X):
        return np.sin(2 * positions + X[:, :1]) + 0.3 * X[:, 1:]

    trend = kind.learnt(None, Table(X, f(X), positions, False), rng)
    curves = trend.decoder.add(trend.predict(new), np.zeros((5, 120)))
    assert np.std(curves - f(new), axis=0).max() < 0.05
    numeric = [(trend.predict(new + h) - trend.predict(new - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(trend.gradient(new), np.stack(numeric, axis=1), atol=2e-3)
    loaded = storage.load(storage.store(trend))
    np.testing.assert_array_equal(loaded.predict(new), trend.predict(new))


@pytest.mark.parametrize("outputs", [[0], [0, 1], [3, 19], range(20)])
def test_the_synthesis_of_some_outputs_is_the_sum_of_the_parts(outputs):
    rng, outputs = np.random.default_rng(0), np.array(outputs)
    X, knots, positions = rng.random((7, 5)), np.linspace(-1, 1, 5), np.linspace(-1, 1, 20)
    mean, (basis, shares) = rng.random(20), rng.random((2, 5, 20))
    same = SimpleNamespace(predict=np.array)
    decoders = Decoder.interpolating(knots, positions), Decoder(np.indices((5, 20))[0], shares)
    trends = [(same, each.of_outputs(outputs)) for each in decoders]
    model = SimpleNamespace(mean=mean[outputs], scores=same, basis=basis[:, outputs], trends=trends)
    Synthesis.of(model, outputs, 20).write(X, found := np.empty((7, 20)))
    expected = mean + X @ (basis + shares) + [np.interp(positions, knots, row) for row in X]
    np.testing.assert_allclose(found, expected * np.isin(np.arange(20), outputs))


def test_a_sheet_interpolates_smooth_parts_only():
    rng, X, _, _ = problem(1, 30)
    positions, new = np.linspace(-1, 1, 200), rng.uniform(-1, 1, (70, 2))
    Y = np.minimum(np.sin(2 * positions + X[:, :1]), 0.3 * X[:, 1:])
    for kinks in (True, False):
        sheet = Sheet.learnt(None, Table(X, Y, positions, kinks), rng)
        assert (sheet.lines is not None) == kinks  # without branches, a rough part holds the kink
        one_by_one = [sheet.model.predict(np.c_[new, np.full(70, each)]) for each in positions]
        np.testing.assert_allclose(sheet.predict(new), np.transpose(one_by_one), atol=3e-6)


@given(st.integers(-900, 900), st.integers(5, 60), st.integers(0, 10))
def test_outputs_that_dwarf_a_curve_get_units_of_their_own(power, apart, count):
    values = np.ldexp(np.outer([1, 2, np.nan, 3], np.linspace(1, 2, 20)), power)
    values[:, :count] *= 2.0**apart
    values[:, -1] = 0  # as before an onset
    units = units_of(values)
    assert len(set(units[count:])) == 1
    assert 0.2 < np.nanmax(values / units, axis=0)[:-1].min() <= np.nanmax(values / units) < 2


@pytest.mark.parametrize("row", [100, 101])
def test_a_lone_row_makes_no_swings_whether_the_tuning_sees_it_or_not(row):
    X, new = np.random.default_rng(0).uniform(-1, 1, (2, 500, 3))
    Y = 1e-3 * np.sin(X)
    Y[row, 0] += 1
    expansion = Basis.learnt(None, Split(), X, Y).conditioned(Split(), X, Y)
    assert np.quantile(np.abs(expansion.predict(new)), 0.95) < 0.03


def test_a_decomposition_that_does_not_converge_ends_no_fit(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    _, X, _, kernel = problem(0, 30)
    monkeypatch.setattr(np.linalg, "svd", fail)
    expansion = Basis(np.zeros(X.shape[1], int), [kernel]).conditioned(Split(), X, X)
    np.testing.assert_allclose(expansion.predict(X), X, atol=0.01)
