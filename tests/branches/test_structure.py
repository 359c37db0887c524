"""What the search proposes, against functions whose structure is known."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skhpgsg._branches.learning import _fitted, learn
from skhpgsg._branches.process import trees
from skhpgsg._branches.process.hyperparameters import Tuned
from skhpgsg._branches.process.posterior import Effort, Posterior, Rows, labels_from
from skhpgsg._branches.process.prior import CURVED, LINEAR, OFF, Prior
from skhpgsg._branches.structure import moves
from skhpgsg._branches.structure.annealing import find_blends
from skhpgsg._branches.structure.candidate import Candidate, settled
from skhpgsg._branches.structure.gates import Gate, Plane, find_borders, focused
from skhpgsg._branches.structure.hinges import find_hinges
from skhpgsg._branches.structure.search import Search
from skhpgsg._core.classifier import SHARP, classify
from skhpgsg._core.norms import rms

SLOPES = np.array([[1, 0.2, -0.4], [-1, 0.5, 0.3], [0.1, -0.4, 0.2]])


def rows_of(f, count=100):
    points = np.random.default_rng(0).uniform(-1, 1, (count, 3))
    return Rows(points, f(points), np.ones(count))


def planes(X):
    return (X @ SLOPES.T + [0, 0, 0.6]).T


def capped(X):
    return np.minimum(planes(X)[:2].max(axis=0), planes(X)[2])


def agreement(found, true):
    return sum(np.bincount(true[found == each]).max() for each in np.unique(found)) / len(true)


@pytest.mark.parametrize(("count", "n_formulas"), [(2, 2), (3, 8), (4, 52)])
def test_all_trees_are_the_formulas_that_use_each_branch_once(count, n_formulas):
    orders = np.transpose(list(itertools.permutations(range(count))))
    shapes = trees.all_trees(list(range(count)))
    assert len({tuple(trees.winners(tree, orders)) for tree in shapes}) == n_formulas


def test_a_blend_finds_three_branches_at_once():
    rows = rows_of(capped)
    best = find_blends(rows, np.ones(3), 2, np.random.default_rng(0))[0]
    true = np.abs(planes(rows.points) - rows.values).argmin(axis=0)
    assert agreement(trees.winners(best.trees[0], best.heights), true) > 0.9


def test_regimes_under_the_wrong_tree_are_rejoined():
    rows, plain = rows_of(capped), Prior.initial(3)
    labels = 5 + np.abs(planes(rows.points) - rows.values).argmin(axis=0)
    prior = Prior((trees.chain(1, [5, 6, 7]),), plain.theta[[*range(5), 0, 0, 0]], plain.warps, -9)
    prior.theta[:, CURVED] = OFF
    options = moves.rejoined(Posterior(rows, prior, labels[None]))
    best = min((settled(each, 1) for each in options), key=lambda each: each.objective).posterior
    X = np.random.default_rng(1).uniform(-1, 1, (500, 3))
    found = labels_from(best.prior, best.branch_means(X))[0]
    assert agreement(found, np.abs(planes(X) - capped(X)).argmin(axis=0)) > 0.99


def test_hinges_have_their_axes_cuts_and_signs():
    rows = rows_of(lambda X: np.abs(X[:, 0] - 0.3) - np.abs(X[:, 2] + 0.5) + X[:, 1])
    prior = Prior.initial(3)
    prior.theta[1:, CURVED] = OFF
    judge = Posterior(rows, prior, np.empty((0, len(rows)), np.int64))
    found = sorted(find_hinges(judge, np.arange(3), 2))
    assert_allclose(found, [(0, 0.3, 1), (2, -0.5, -1)], atol=0.03)


def test_a_branch_learns_the_direction_in_which_it_bends():
    along = np.array([1, -1, 0.5]) / 1.5
    rows = rows_of(lambda X: np.maximum(np.sin(3 * X @ along), 2 * X[:, 0] + X[:, 1] - 1))
    best = Search(rows, 1, 1000, np.random.default_rng(0)).run([])
    directions = best.prior.directions
    longest = directions[np.linalg.norm(directions, axis=1).argmax()]
    assert abs(longest @ along) > 0.99 * np.linalg.norm(longest)


REGIONS = {
    "oblique": lambda X: X @ [1, 0.7, -0.4] < 0.2,
    "round": lambda X: (X**2).sum(axis=1) < 0.9,
    "upright": lambda X: X[:, 1] > -0.3,
    "a corner": lambda X: (X[:, :2] < [0.1, 0.4]).all(axis=1),
}


@given(st.integers(0, 1000), st.sampled_from(sorted(REGIONS)))
def test_borders_part_the_rows_and_follow_the_axes_where_they_can(seed, name):
    points = np.random.default_rng(seed).uniform(-1, 1, (150, 3))
    is_own = REGIONS[name](points)
    found = find_borders(points[is_own], points[~is_own], np.full((~is_own).sum(), 50.0), 3, 0)
    assert (np.any([each.levels(points) > 0 for each in found], axis=0) == ~is_own).all()
    assert name != "upright" or isinstance(found[0], Plane)


def test_a_side_that_later_ones_make_needless_is_left_out():
    rng = np.random.default_rng(0)
    own = rng.uniform(-1, 0, (30, 3))
    both = np.repeat([[0.1, 0.9, -0.5], [0.1, -0.5, 0.9]], 10, axis=0)
    against = np.vstack([both, both[5:15] - [0.6, 0, 0]])
    levels = [each.levels(against) for each in find_borders(own, against, np.full(30, 50.0), 3, 0)]
    assert len(levels) == 2 and (np.max(levels, axis=0) > 0.99).all()


def test_a_focused_quadrature_measures_a_margin_that_even_points_miss():
    gates = (Gate(0, 1.0, Plane(np.array([1e6, 0, -3e5]))),)
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    points, weights = focused(
        gates, points, np.full(len(points), 1 / len(points)), np.ones(points.shape[1], bool)
    )
    assert weights[np.abs(points[:, 0] - 0.3) < 1e-6].sum() == pytest.approx(1e-6, rel=0.1)


def test_a_focused_quadrature_follows_a_curved_margin():
    ring = np.exp(2j * np.pi * np.arange(40) / 40).view(float).reshape(-1, 2)
    border = classify(np.vstack([0.599 * ring, 0.601 * ring]), np.arange(80) >= 40, SHARP, 0)
    even = np.random.default_rng(0).uniform(-1, 1, (400_000, 2))
    points, weights = focused(
        (Gate(0, 1.0, border),), even[:4000], np.full(4000, 1 / 4000), np.ones(even.shape[1], bool)
    )

    def doubt(at):
        return 0.5 - np.abs(border.probabilities(at) - 0.5)

    near = even[np.abs(np.hypot(*even.T) - 0.6) < 0.005]
    assert weights @ doubt(points) == pytest.approx(doubt(near).sum() / len(even), rel=0.25)


JUMPS = {
    "round": (REGIONS["round"], lambda X: 2 + X[:, 0] * X[:, 1]),
    "changing its sign": (REGIONS["oblique"], lambda X: 2 * X[:, 1] - X[:, 0]),
}


@pytest.mark.parametrize("name", JUMPS)
def test_both_sides_of_a_jump_are_learnt_from_rows(name):
    region, height = JUMPS[name]

    def f(X):
        return np.sin(X[:, 0] + X[:, 2]) + region(X) * height(X)

    rows, rng = rows_of(f, 150), np.random.default_rng(1)
    model = learn(
        None, rows.points, rows.values, rows.weights, kinks=True, rng=rng, effort=Effort()
    )
    X = rng.uniform(-1, 1, (2000, 3))
    misses = np.abs(model.predict(X) - f(X))
    assert np.mean(misses < 1e-3) > 0.9
    assert np.mean(misses < 2 * model.deviation(X) + 1e-3) > 0.97


def test_classes_that_no_border_parts_leave_their_jump_in_the_deviation():
    X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    y = X[:, 0] + 0.5 * (np.random.default_rng(1).random(200) < 0.7)
    prior = Prior.initial(2)
    theta = prior.theta[[0, 1, 2, 3, 4, 0, 0]]
    theta[:, CURVED], theta[5:, LINEAR] = OFF, OFF
    prior = Prior(((1, 5, 6),), theta, prior.warps, OFF)
    posterior = Posterior(Rows(X, y, np.ones(200)), prior, 5 + (y > X[:, 0])[None])
    member = _fitted(Candidate(Tuned(posterior, 0.0)))
    assert member.gates and rms(member.predict(X) - y) > 0.2
    assert rms(member.prediction(X).deviations) > 0.15
