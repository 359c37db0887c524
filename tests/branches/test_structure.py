"""What the search proposes, against functions whose structure is known."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skhpgsg._branches.process import trees
from skhpgsg._branches.process.posterior import Posterior, Rows, labels_from
from skhpgsg._branches.process.prior import CURVED, OFF, Prior
from skhpgsg._branches.structure import moves
from skhpgsg._branches.structure.annealing import find_blends
from skhpgsg._branches.structure.candidate import settled
from skhpgsg._branches.structure.gates import Gates, find_planes
from skhpgsg._branches.structure.hinges import find_hinges
from skhpgsg._branches.structure.search import Search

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
    best = Search(rows, 1, 1000, np.random.default_rng(0)).run(None)
    directions = best.prior.directions
    longest = directions[np.linalg.norm(directions, axis=1).argmax()]
    assert abs(longest @ along) > 0.99 * np.linalg.norm(longest)


REGIONS = {
    "oblique": lambda X: X @ [1, 0.7, -0.4] < 0.2,
    "upright": lambda X: X[:, 1] > -0.3,
    "a corner": lambda X: (X[:, :2] < [0.1, 0.4]).all(axis=1),
}


@given(st.integers(0, 1000), st.sampled_from(sorted(REGIONS)))
def test_fences_take_back_every_lead_and_spare_the_branchs_own_rows(seed, name):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (150, 3))
    own, against = points[REGIONS[name](points)], points[~REGIONS[name](points)]
    leads = rng.uniform(0.5, 2, len(against))
    found, slopes = map(
        np.array, zip(*find_planes(own, against, leads, 50 + 0 * leads), strict=True)
    )
    gates = Gates(np.zeros(len(found), int), found, -slopes)
    assert not gates.shifts(own, 1).any()
    assert (leads + gates.shifts(against, 1)[0] < 0).all()
    assert name == "oblique" or (np.count_nonzero(found[:, :-1], axis=1) == 1).all()


def test_a_side_that_later_ones_make_needless_is_left_out():
    rng = np.random.default_rng(0)
    own = rng.uniform(-1, 0, (30, 3))
    both = np.repeat([[0.1, 0.9, -0.5], [0.1, -0.5, 0.9]], 10, axis=0)
    against = np.vstack([both, both[5:15] - [0.6, 0, 0]])
    planes = [plane for plane, _ in find_planes(own, against, np.ones(30), np.full(30, 50.0))]
    assert np.isfinite(planes).all()
    assert (np.column_stack([against, np.ones(30)]) @ np.transpose(planes) > 0.99).any(axis=1).all()


def test_a_focused_quadrature_measures_a_margin_that_even_points_miss():
    gates = Gates(np.zeros(1, int), np.array([[1e6, 0, -3e5]]), np.ones(1))
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    points, weights = gates.focused(points, np.full(len(points), 1 / len(points)))
    assert weights[np.abs(points[:, 0] - 0.3) < 1e-6].sum() == pytest.approx(1e-6, rel=0.1)
