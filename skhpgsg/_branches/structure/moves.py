"""The changes of structure that the search tries. Each returns models that are yet to be tuned."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.jit import Array
from ..process.hyperparameters import revive, tune, with_inflated_nugget
from ..process.kernels import ADDITIVE, DETAIL, N_SHARED, RIDGE, ROUGH, SMOOTH
from ..process.origin import with_best_origin
from ..process.posterior import Posterior, Rows, labels_from
from ..process.prior import (
    CURVED,
    LENGTHS,
    LINEAR,
    OFF,
    USUAL_LOG_INVERSE_LENGTHS,
    Functionals,
    Prior,
    directions,
    log_inverse_lengths,
)
from ..process.transform import possible_powers
from ..process.trees import all_trees, chain, flipped, leaves, substitute, winners
from .annealing import find_blends
from .gates import NO_PARTNER, Gates
from .hinges import find_hinges
from .labels import relabel
from .ramps import Ramp, find_ramps, peel
from .steps import find_step

_PER_PLACE = 4  # ramps that are tried among all rows, and among those of one branch
_MIN_ROWS_TO_SPLIT = 8  # a branch of fewer cannot show a kink
_MAX_HINGED_INPUTS = 8  # that are searched for hinges, and that a hinge's plane has
_MAX_REJOINED, _MAX_NESTED = 8, 4  # regimes: under one max or min, and in any tree
_PATCHES = [ROUGH, ADDITIVE, DETAIL, RIDGE]  # what a model bends around a missing kink with
_SHORT_SCALES = 3 * 2.5 ** np.arange(5)  # inverse lengths, from which tuning reaches all between
_LONG_SCALES = 0.15, 0.06, 0.02  # inverse lengths; at longer scales, the jitter hides the gain


def with_another_kink(posterior: Posterior, rng: np.random.Generator) -> Iterator[Posterior]:
    ramps = _distinct_ramps(posterior, rng, _PER_PLACE + 2 * (not posterior.prior.trees))
    loadings = posterior.functionals.loadings[N_SHARED:]
    odds = loadings @ posterior.loo_residuals**2 * (loadings.sum(axis=1) >= _MIN_ROWS_TO_SPLIT)
    if odds.any():
        branch = N_SHARED + int(rng.choice(len(odds), p=odds / odds.sum()))
        for ramp in _distinct_ramps(_within(posterior, branch), rng, _PER_PLACE):
            rows = np.zeros(len(posterior.rows), bool)
            rows[posterior.functionals.loadings[branch] > 0] = ramp.rows
            ramps.append(ramp._replace(rows=rows, under=branch))
    for ramp in ramps:
        options = [relabel(with_inflated_nugget(each), 1) for each in _placements(posterior, ramp)]
        yield min(options, key=lambda each: each.nlml)


def from_blends(
    posterior: Posterior, max_kinks: int, rng: np.random.Generator
) -> Iterator[Posterior]:
    """Start afresh from several branches at once, the likeliest shape first."""
    rows, plain = posterior.rows, Prior.initial(posterior.rows.points.shape[1])
    for blend in find_blends(rows, (2 * posterior.prior.relevance).clip(0.15, 1), max_kinks, rng):
        theta = plain.theta[[*range(N_SHARED), *[SMOOTH] * (len(blend.heights) - N_SHARED)]]
        theta[:N_SHARED, [CURVED, LINEAR]], theta[N_SHARED:, [CURVED, LINEAR]] = OFF, (2, 0)
        log_inverse_lengths(theta)[N_SHARED:] -= 0.7
        prior = Prior(blend.trees, theta, plain.warps, -6.0)
        yield Posterior(rows, prior, labels_from(prior, blend.heights))


def with_hinges(posterior: Posterior, most: int) -> Posterior | None:
    """Start afresh with a kink for each hinge, if there are several."""
    rows, prior = posterior.rows, Prior.initial(posterior.rows.points.shape[1])
    noise = np.log(np.mean(posterior.loo_residuals**2) + 1e-12)
    theta = prior.theta.copy()
    theta[_PATCHES, CURVED] = OFF
    plain = replace(prior, theta=theta, log_noise=noise - 2)
    judge = Posterior(rows, plain, np.empty((0, len(rows)), np.int64))
    hinges = find_hinges(judge, posterior.main_axes(_MAX_HINGED_INPUTS), most)
    if len(hinges) < 2:
        return None
    firsts = range(N_SHARED, N_SHARED + 2 * len(hinges), 2)
    trees = tuple((each.sign, new, new + 1) for each, new in zip(hinges, firsts, strict=True))
    labels = np.array([rows.points[:, each.axis] > each.cut for each in hinges]).T + firsts
    theta = _with_new_branches(prior, 2 * len(hinges))
    theta[N_SHARED:, CURVED] -= 1
    return Posterior(rows, Prior(trees, theta, prior.warps, noise - 4), labels.T.copy())


def without_a_branch(posterior: Posterior) -> Iterator[Posterior]:
    means = posterior.branch_means(posterior.rows.points)
    branches = set(range(N_SHARED, posterior.prior.n_components))
    for branch in sorted(branches):
        prior, numbers = posterior.prior.keeping(branches - {branch})
        kept = np.flatnonzero(numbers >= 0)
        for lone in branches - {branch} - set(kept.tolist()):
            prior = _sharing(prior, posterior.prior.theta[lone])
        labels = labels_from(prior, means[kept[np.argsort(numbers[kept])]])
        yield Posterior(posterior.rows, prior, labels)


def _sharing(prior: Prior, branch: Array) -> Prior:
    """Let a branch that has lost its rival replace a lesser shared component."""
    theta = prior.theta.copy()
    component = min(SMOOTH, DETAIL, key=lambda each: theta[each, CURVED])
    if branch[CURVED] > theta[component, CURVED]:
        theta[component, CURVED], theta[component, LENGTHS:] = branch[CURVED], branch[LENGTHS:]
    theta[SMOOTH, LINEAR] = max(theta[SMOOTH, LINEAR], branch[LINEAR])
    return replace(prior, theta=theta)


def rejoined(posterior: Posterior) -> Iterator[Posterior]:
    """Make each regime a branch of one tree, which a sum of kinks, or gates, only mimic."""
    prior, regimes = posterior.prior, np.unique(posterior.labels, axis=1, return_inverse=True)[1]
    labels = N_SHARED + regimes.reshape(1, -1)
    branches = list(range(N_SHARED, int(labels.max()) + 1))
    if not 2 < len(branches) <= _MAX_REJOINED:
        return
    trees = [chain(sign, branches) for sign in (1, -1)]
    if len(prior.trees) > 1:
        theta = _with_new_branches(prior, len(branches))
        theta = np.vstack([theta[:N_SHARED], theta[prior.n_components :]])
        flat = replace(prior, trees=(trees[0],), theta=theta)
        posterior = tune(Posterior(posterior.rows, flat, labels), 3).posterior  # as for any tree
    if len(branches) <= _MAX_NESTED:
        means, rows = posterior.branch_means(posterior.rows.points), np.arange(labels.size)
        misses = {
            float(np.abs(means[winners(tree, means), rows] - means[labels[0], rows]).sum()): tree
            for tree in all_trees(branches)
        }
        trees = [*trees, *(misses[each] for each in sorted(misses)[:2])]
    for tree in dict.fromkeys(trees):
        yield posterior.with_prior(trees=(tree,))


def with_a_flip(posterior: Posterior, gates: Gates) -> Iterator[Posterior]:
    """Swap min and max at a jump, so that the branch on its other side gets the gate.

    The rows fit either way, but one of the two may have the plainer border.
    """
    prior = posterior.prior
    for branch, other in {each.branch: each.partner for each in gates}.items():
        if other == NO_PARTNER:
            labels = posterior.labels[prior.tree_of[branch]]
            other = int(np.bincount(labels[labels != branch]).argmax())
        yield posterior.with_prior(
            trees=tuple(flipped(each, branch, other) for each in prior.trees)
        )


def with_a_ridge(posterior: Posterior) -> Iterator[Posterior]:
    """Try the direction in which the slope of f changes most, and its steepest one.

    A direction has a parameter per input, so it fits as many rows by chance. Rows on a plateau do
    not count, since many directions put them all at one end.
    """
    counts = np.unique(posterior.rows.values, return_counts=True)[1]
    if counts.sum() - counts.max() <= len(posterior.prior.warps):
        return
    slopes = _slopes(posterior, slice(N_SHARED))
    for spread, inverse_length in ((slopes - slopes.mean(axis=0), 2.0), (slopes, 1.0)):
        theta = posterior.prior.theta.copy()
        directions(theta)[RIDGE], theta[RIDGE, CURVED] = inverse_length * _main_direction(spread), 0
        log_inverse_lengths(theta)[SMOOTH] -= 0.4
        yield posterior.with_prior(theta=theta)


def smoothed(posterior: Posterior) -> Iterator[Posterior]:
    """Hand a rough component's work to the smooth DETAIL, which no small step could do."""
    for rough in (ROUGH, ADDITIVE):
        theta = posterior.prior.theta.copy()
        if theta[rough, CURVED] > theta[DETAIL, CURVED] == OFF:
            lengths = log_inverse_lengths(theta)
            lengths[DETAIL] = lengths[rough] - lengths[rough].max()
            theta[[rough, DETAIL], CURVED] = OFF, 0
            yield posterior.with_prior(theta=theta)


def transformed(posterior: Posterior) -> Iterator[Posterior]:
    """Try each other power of the values, and their logarithm from an origin of its own.

    A model that has been tuned to one transform favours it, so a stiffer one finds that origin.
    """
    rows = posterior.rows
    for power in possible_powers(rows.values):
        if power != rows.power or rows.origin:
            other = replace(rows, power=power, origin=0.0)
            yield Posterior(other, posterior.prior, posterior.labels)
    if not rows.origin and (shifted := with_best_origin(stiffer(posterior, 1))):
        yield shifted


def with_short_scales(posterior: Posterior) -> Iterator[Posterior]:
    """Start afresh, with the residuals as a quick variation along one input, or along all.

    At long length scales an oscillation passes for noise, and the likelihood has no slope that
    leads away from there.
    """
    rows, plain = posterior.rows, Prior.initial(posterior.rows.points.shape[1])
    size = np.log(np.mean(posterior.loo_residuals**2) + 1e-12)
    axes = np.flatnonzero(~rows.is_binary)
    for group in [*axes[:, None], *[axes] * (len(axes) > 1)]:
        rows_per_side = len(rows) ** (1 / len(group))
        for inverse_length in _SHORT_SCALES[_SHORT_SCALES <= rows_per_side]:
            theta = plain.theta.copy()
            theta[[ROUGH, ADDITIVE, DETAIL], CURVED] = OFF, OFF, size
            log_inverse_lengths(theta)[DETAIL, group] = np.log(inverse_length)
            prior = replace(plain, theta=theta, log_noise=size - 3)
            yield Posterior(rows, prior, np.empty((0, len(rows)), np.int64))


def in_the_flat_limit(rows: Rows) -> Iterator[Posterior]:
    """Start afresh, with one long length scale for all inputs, at the likeliest variance.

    As that scale grows, the process tends to regression on a polynomial of low degree. Tuning
    stops short of it, since each input's own scale and warp then cost more than they gain.
    """
    plain, labels = Prior.initial(rows.points.shape[1]), np.empty((0, len(rows)), np.int64)
    for inverse_length in _LONG_SCALES:
        theta = plain.theta.copy()
        theta[:, :LENGTHS] = OFF
        theta[SMOOTH, CURVED] = -3 * np.log(inverse_length)  # a first guess, rescaled below
        log_inverse_lengths(theta)[SMOOTH] = np.log(inverse_length)
        first = Posterior(rows, replace(plain, theta=theta.copy(), log_noise=OFF), labels)
        theta[SMOOTH, CURVED] += np.log(max(first.quadratic_term / len(rows), 1e-12))
        yield first.with_prior(theta=theta)


def turned(posterior: Posterior) -> Posterior | None:
    """Give each curved branch the direction in which its slope changes most, if it has none."""
    prior, n_rows = posterior.prior, posterior.functionals.loadings.sum(axis=1)
    theta, n_inputs = prior.theta.copy(), len(prior.warps)
    is_open = (theta[:, CURVED] > OFF) & ~prior.directions.any(axis=1) & (n_rows > 2 * n_inputs + 2)
    is_open[SMOOTH + 1 : N_SHARED] = False
    if n_inputs == 1 or not (prior.trees and is_open.any()):
        return None
    for component in np.flatnonzero(is_open).tolist():
        slopes = _slopes(posterior, slice(component, component + 1))
        direction = _main_direction(slopes - slopes.mean(axis=0))
        directions(theta)[component] = direction * max(
            1.5 * np.linalg.norm(direction * prior.inverse_lengths[component]), 0.5
        )
        log_inverse_lengths(theta)[component] -= 0.7
    return posterior.with_prior(theta=theta)


def _slopes(posterior: Posterior, components: slice) -> Array:
    """Return the gradients of a sum of components, at some of its rows."""
    points = posterior.rows.points[posterior.functionals.loadings[components.stop - 1] > 0][:150]
    steps = 0.02 * np.eye(points.shape[1])[:, None]
    moved = (points + np.array([steps, -steps])).clip(-1, 1)
    loadings = np.zeros((posterior.prior.n_components, moved[..., 0].size))
    loadings[components] = 1
    functionals = Functionals(moved.reshape(-1, len(steps)), loadings)
    values = posterior.prior.covariance(functionals, posterior.functionals) @ posterior.alpha
    up, down = values.reshape(moved.shape[:3])
    return np.asarray(((up - down) / (moved[0] - moved[1]).sum(axis=2)).T)


def _main_direction(vectors: Array) -> Array:
    return np.asarray(np.linalg.eigh(vectors.T @ vectors)[1][:, -1])


def stiffer(posterior: Posterior, degree: int) -> Posterior:
    """Return a model that cannot bend around a kink, and takes it for noise."""
    theta = posterior.prior.theta.copy()
    log_inverse_lengths(theta)[:] = (
        np.minimum(log_inverse_lengths(theta), USUAL_LOG_INVERSE_LENGTHS[SMOOTH]) - 0.3 * degree
    )
    lengths = np.linalg.norm(directions(theta), axis=1, keepdims=True)
    directions(theta)[:] *= np.exp(-0.3 * degree) / np.maximum(lengths, 1)
    theta[_PATCHES, CURVED] = OFF
    theta[SMOOTH, CURVED] = max(theta[SMOOTH, CURVED], 0)
    noise = np.log(np.mean(posterior.loo_residuals**2) + 1e-12) + 2 * degree - 4
    return posterior.with_prior(theta=theta, log_noise=max(noise, posterior.prior.log_noise))


def _within(posterior: Posterior, branch: int) -> Posterior:
    """Return the model of the rows at which a branch holds, which becomes a shared component."""
    prior, own = posterior.prior, posterior.functionals.loadings[branch] > 0
    part, theta = posterior.rows.at(own), prior.theta.copy()
    if theta[branch, CURVED] > theta[SMOOTH, CURVED]:
        theta[SMOOTH] = theta[branch]
    theta[SMOOTH, LINEAR] = 0
    return tune(
        revive(Posterior(part, replace(prior, theta=theta), posterior.labels[:, own])), 3
    ).posterior


def _distinct_ramps(posterior: Posterior, rng: np.random.Generator, count: int) -> list[Ramp]:
    """Take turns among the best ramps of three judges. Each finds kinks that the others miss."""
    judges = [stiffer(posterior, 1), posterior, stiffer(posterior, 2)]
    found = [iter(find_ramps(judge, rng)) for judge in judges]
    taken = [ramp] if (ramp := peel(posterior) or peel(judges[0])) else []
    if step := find_step(judges[0], rng):
        taken, count = [*taken, step], count + 1
    for ramps in (found * count)[: count - len(taken)]:
        if ramp := next((each for each in ramps if _is_new(each, taken)), None):
            taken.append(ramp)
    return taken


def _is_new(ramp: Ramp, taken: list[Ramp]) -> bool:
    n_rows, size = len(ramp.rows), min(ramp.rows.sum(), (~ramp.rows).sum())
    differences = (np.count_nonzero(ramp.rows ^ other.rows) for other in taken)
    return all(0.1 * size < each < n_rows - 0.1 * size for each in differences)


def _with_new_branches(prior: Prior, count: int) -> Array:
    """Return theta with more branches, and less room for what stood in for them."""
    theta = np.vstack([prior.theta, prior.theta[[SMOOTH] * count]])
    smooth = prior.theta[[SMOOTH, *range(N_SHARED, prior.n_components)]]
    curved = smooth[smooth[:, CURVED] > OFF]
    inverse_lengths = np.log(np.hypot(np.exp(log_inverse_lengths(curved)), directions(curved)))
    usual = USUAL_LOG_INVERSE_LENGTHS[SMOOTH]
    log_inverse_lengths(theta)[-count:] = np.clip(
        inverse_lengths.max(axis=0, initial=-np.inf), usual - 1, usual
    )
    theta[-count:, [CURVED, LINEAR]], directions(theta)[-count:] = -1, 0
    theta[_PATCHES, CURVED] -= 2
    return theta


def _placements(posterior: Posterior, ramp: Ramp) -> Iterator[Posterior]:
    """Yield the ways in which a ramp can join the trees."""
    prior, new = posterior.prior, posterior.prior.n_components
    theta = _with_new_branches(prior, 2)
    if ramp.under is None:
        trees = (*prior.trees, (ramp.sign, new, new + 1))
        labels = np.vstack([posterior.labels, new + ramp.rows])
        yield Posterior(posterior.rows, replace(prior, trees=trees, theta=theta), labels)
    else:  # the old branch no longer has to bend, and may start afresh too
        theta[ramp.under] = theta[new]
    for number, tree in enumerate(prior.trees):
        if ramp.under is None:
            node, rows = tree, ramp.rows if ramp.rows.mean() < 0.5 else ~ramp.rows
        elif ramp.under in leaves(tree):
            node, rows = ramp.under, ramp.rows
        else:
            continue
        joined, labels = list(prior.trees), posterior.labels.copy()
        joined[number], labels[number, rows] = substitute(tree, node, (ramp.sign, node, new)), new
        yield Posterior(
            posterior.rows, replace(prior, trees=tuple(joined), theta=theta[:-1]), labels
        )
