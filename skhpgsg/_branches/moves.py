"""The changes of structure that the search tries. Each returns models that are yet to be tuned."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .annealing import find_blends
from .hinges import find_hinges
from .joints import all_trees, chain, leaves, substitute, winners
from .kernels import ADDITIVE, DETAIL, N_SHARED, RIDGE, ROUGH, SMOOTH
from .labels import relabel
from .posterior import Posterior, labels_from
from .prior import CURVED, LINEAR, OFF, RATES, USUAL_LOG_RATES, Prior, Sites, directions, log_rates
from .ramps import Ramp, find_ramps, peel
from .tuning import humbled, revive, tune

_PER_PLACE = 4  # ramps that are tried among all rows, and among those of one branch
_MIN_ROWS_TO_SPLIT = 8
_MAX_REJOINED, _MAX_NESTED = 8, 4  # regimes: under one max or min, and in any tree
_PATCHES = [ROUGH, ADDITIVE, DETAIL, RIDGE]  # what a model bends around a missing kink with


def with_another_kink(posterior: Posterior, rng: np.random.Generator) -> Iterator[Posterior]:
    ramps = _distinct_ramps(posterior, rng, _PER_PLACE + 2 * (not posterior.prior.trees))
    loads = posterior.sites.loads[N_SHARED:]
    odds = loads @ posterior.misses**2 * (loads.sum(axis=1) >= _MIN_ROWS_TO_SPLIT)
    if odds.any():
        branch = N_SHARED + int(rng.choice(len(odds), p=odds / odds.sum()))
        for ramp in _distinct_ramps(_within(posterior, branch), rng, _PER_PLACE):
            rows = np.zeros(len(posterior.rows), bool)
            rows[posterior.sites.loads[branch] > 0] = ramp.rows
            ramps.append(ramp._replace(rows=rows, under=branch))
    for ramp in ramps:
        options = [relabel(humbled(each), 1) for each in _placements(posterior, ramp)]
        yield min(options, key=lambda each: each.surprise)


def from_blends(
    posterior: Posterior, max_kinks: int, rng: np.random.Generator
) -> Iterator[Posterior]:
    """Start afresh from several branches at once, the likeliest shape first."""
    rows, plain = posterior.rows, Prior.initial(posterior.rows.points.shape[1])
    for blend in find_blends(rows, (2 * posterior.prior.relevance).clip(0.15, 1), max_kinks, rng):
        logs = plain.logs[[*range(N_SHARED), *[SMOOTH] * (len(blend.heights) - N_SHARED)]]
        logs[:N_SHARED, [CURVED, LINEAR]], logs[N_SHARED:, [CURVED, LINEAR]] = OFF, (2, 0)
        log_rates(logs)[N_SHARED:] -= 0.7
        prior = Prior(blend.trees, logs, plain.bends, -6.0)
        yield Posterior(rows, prior, labels_from(prior, blend.heights))


def with_hinges(posterior: Posterior, most: int) -> Posterior | None:
    """Start afresh with a kink for each hinge, if there are several."""
    rows, prior = posterior.rows, Prior.initial(posterior.rows.points.shape[1])
    noise = np.log(np.mean(posterior.misses**2) + 1e-12)
    logs = prior.logs.copy()
    logs[_PATCHES, CURVED] = OFF
    plain = replace(prior, logs=logs, log_noise=noise - 2)
    judge = Posterior(rows, plain, np.empty((0, len(rows)), np.int64))
    hinges = find_hinges(judge, np.argsort(-posterior.prior.relevance, kind="stable"), most)
    if len(hinges) < 2:
        return None
    firsts = range(N_SHARED, N_SHARED + 2 * len(hinges), 2)
    trees = tuple((each.sign, new, new + 1) for each, new in zip(hinges, firsts, strict=True))
    labels = np.array([rows.points[:, each.axis] > each.cut for each in hinges]).T + firsts
    logs = _with_new_branches(prior, 2 * len(hinges))
    logs[N_SHARED:, CURVED] -= 1
    return Posterior(rows, Prior(trees, logs, prior.bends, noise - 4), labels.T.copy())


def without_a_branch(posterior: Posterior) -> Iterator[Posterior]:
    means = posterior.branch_means(posterior.rows.points)
    branches = set(range(N_SHARED, posterior.prior.n_pieces))
    for branch in sorted(branches):
        prior, numbers = posterior.prior.keeping(branches - {branch})
        kept = np.flatnonzero(numbers >= 0)
        for lone in branches - {branch} - set(kept.tolist()):
            prior = _sharing(prior, posterior.prior.logs[lone])
        labels = labels_from(prior, means[kept[np.argsort(numbers[kept])]])
        yield Posterior(posterior.rows, prior, labels)


def _sharing(prior: Prior, branch: Array) -> Prior:
    """Let a branch that has lost its rival live on as a shared piece, in place of a lesser one."""
    logs = prior.logs.copy()
    piece = min(SMOOTH, DETAIL, key=lambda each: logs[each, CURVED])
    if branch[CURVED] > logs[piece, CURVED]:
        logs[piece, CURVED], logs[piece, RATES:] = branch[CURVED], branch[RATES:]
    logs[SMOOTH, LINEAR] = max(logs[SMOOTH, LINEAR], branch[LINEAR])
    return replace(prior, logs=logs)


def rejoined(posterior: Posterior) -> Iterator[Posterior]:
    """Make each regime a branch of one tree, which a sum of kinks, or fences, only mimic."""
    prior, regimes = posterior.prior, np.unique(posterior.labels, axis=1, return_inverse=True)[1]
    labels = N_SHARED + regimes.reshape(1, -1)
    branches = list(range(N_SHARED, int(labels.max()) + 1))
    if not 2 < len(branches) <= _MAX_REJOINED:
        return
    trees = [chain(sign, branches) for sign in (1, -1)]
    if len(prior.trees) > 1:
        logs = _with_new_branches(prior, len(branches))
        logs = np.vstack([logs[:N_SHARED], logs[prior.n_pieces :]])
        flat = replace(prior, trees=(trees[0],), logs=logs)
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


def with_a_ridge(posterior: Posterior) -> Iterator[Posterior]:
    """Try the direction in which the slope of f changes most, and its steepest one."""
    slopes = _slopes(posterior, slice(N_SHARED))
    for spread, rate in ((slopes - slopes.mean(axis=0), 2.0), (slopes, 1.0)):
        logs = posterior.prior.logs.copy()
        directions(logs)[RIDGE], logs[RIDGE, CURVED] = rate * _main_direction(spread), 0
        log_rates(logs)[SMOOTH] -= 0.4
        yield posterior.with_prior(logs=logs)


def turned(posterior: Posterior) -> Posterior | None:
    """Give each curved branch the direction in which its slope changes most, if it has none."""
    prior, n_rows = posterior.prior, posterior.sites.loads.sum(axis=1)
    logs, n_inputs = prior.logs.copy(), len(prior.bends)
    is_open = (logs[:, CURVED] > OFF) & ~prior.directions.any(axis=1) & (n_rows > 2 * n_inputs + 2)
    is_open[SMOOTH + 1 : N_SHARED] = False
    if n_inputs == 1 or not (prior.trees and is_open.any()):
        return None
    for piece in np.flatnonzero(is_open).tolist():
        slopes = _slopes(posterior, slice(piece, piece + 1))
        direction = _main_direction(slopes - slopes.mean(axis=0))
        directions(logs)[piece] = direction * max(
            1.5 * np.linalg.norm(direction * prior.rates[piece]), 0.5
        )
        log_rates(logs)[piece] -= 0.7
    return posterior.with_prior(logs=logs)


def _slopes(posterior: Posterior, pieces: slice) -> Array:
    """Return the gradients of a sum of pieces, at some of its rows."""
    points = posterior.rows.points[posterior.sites.loads[pieces.stop - 1] > 0][:150]
    steps = 0.02 * np.eye(points.shape[1])[:, None]
    moved = (points + np.array([steps, -steps])).clip(-1, 1)
    loads = np.zeros((posterior.prior.n_pieces, moved[..., 0].size))
    loads[pieces] = 1
    sites = Sites(moved.reshape(-1, len(steps)), loads)
    values = posterior.prior.covariance(sites, posterior.sites) @ posterior.weights
    up, down = values.reshape(moved.shape[:3])
    return np.asarray(((up - down) / (moved[0] - moved[1]).sum(axis=2)).T)


def _main_direction(vectors: Array) -> Array:
    return np.asarray(np.linalg.eigh(vectors.T @ vectors)[1][:, -1])


def stiffer(posterior: Posterior, degree: int) -> Posterior:
    """Return a model that cannot bend around a kink, and takes it for noise."""
    logs = posterior.prior.logs.copy()
    log_rates(logs)[:] = np.minimum(log_rates(logs), USUAL_LOG_RATES[SMOOTH]) - 0.3 * degree
    lengths = np.linalg.norm(directions(logs), axis=1, keepdims=True)
    directions(logs)[:] *= np.exp(-0.3 * degree) / np.maximum(lengths, 1)
    logs[_PATCHES, CURVED] = OFF
    logs[SMOOTH, CURVED] = max(logs[SMOOTH, CURVED], 0)
    noise = np.log(np.mean(posterior.misses**2) + 1e-12) + 2 * degree - 4
    return posterior.with_prior(logs=logs, log_noise=max(noise, posterior.prior.log_noise))


def _within(posterior: Posterior, branch: int) -> Posterior:
    """Return the model of the rows at which a branch holds, with that branch as a shared piece."""
    rows, prior, own = posterior.rows, posterior.prior, posterior.sites.loads[branch] > 0
    part = replace(
        rows, points=rows.points[own], values=rows.values[own], weights=rows.weights[own]
    )
    logs = prior.logs.copy()
    if logs[branch, CURVED] > logs[SMOOTH, CURVED]:
        logs[SMOOTH] = logs[branch]
    logs[SMOOTH, LINEAR] = 0
    return tune(
        revive(Posterior(part, replace(prior, logs=logs), posterior.labels[:, own])), 3
    ).posterior


def _distinct_ramps(posterior: Posterior, rng: np.random.Generator, count: int) -> list[Ramp]:
    """Take turns among the best ramps of three judges. Each finds kinks that the others miss."""
    judges = [stiffer(posterior, 1), posterior, stiffer(posterior, 2)]
    found = [iter(find_ramps(judge, rng)) for judge in judges]
    taken = [ramp] if (ramp := peel(posterior) or peel(judges[0])) else []
    for ramps in (found * count)[: count - len(taken)]:
        if ramp := next((each for each in ramps if _is_new(each, taken)), None):
            taken.append(ramp)
    return taken


def _is_new(ramp: Ramp, taken: list[Ramp]) -> bool:
    n_rows, size = len(ramp.rows), min(ramp.rows.sum(), (~ramp.rows).sum())
    differences = (np.count_nonzero(ramp.rows ^ other.rows) for other in taken)
    return all(0.1 * size < each < n_rows - 0.1 * size for each in differences)


def _with_new_branches(prior: Prior, count: int) -> Array:
    """Return the prior's logs with more branches, and less room for what stood in for them."""
    logs = np.vstack([prior.logs, prior.logs[[SMOOTH] * count]])
    smooth = prior.logs[[SMOOTH, *range(N_SHARED, prior.n_pieces)]]
    curved = smooth[smooth[:, CURVED] > OFF]
    rates = np.log(np.hypot(np.exp(log_rates(curved)), directions(curved)))
    usual = USUAL_LOG_RATES[SMOOTH]
    log_rates(logs)[-count:] = np.clip(rates.max(axis=0, initial=-np.inf), usual - 1, usual)
    logs[-count:, [CURVED, LINEAR]], directions(logs)[-count:] = -1, 0
    logs[_PATCHES, CURVED] -= 2
    return logs


def _placements(posterior: Posterior, ramp: Ramp) -> Iterator[Posterior]:
    """Yield the ways in which a ramp can join the trees."""
    prior, new = posterior.prior, posterior.prior.n_pieces
    logs = _with_new_branches(prior, 2)
    if ramp.under is None:
        trees = (*prior.trees, (ramp.sign, new, new + 1))
        labels = np.vstack([posterior.labels, new + ramp.rows])
        yield Posterior(posterior.rows, replace(prior, trees=trees, logs=logs), labels)
    else:  # the old branch no longer has to bend, and may start afresh too
        logs[ramp.under] = logs[new]
    for number, tree in enumerate(prior.trees):
        if ramp.under is None:
            node, rows = tree, ramp.rows if ramp.rows.mean() < 0.5 else ~ramp.rows
        elif ramp.under in leaves(tree):
            node, rows = ramp.under, ramp.rows
        else:
            continue
        joined, labels = list(prior.trees), posterior.labels.copy()
        joined[number], labels[number, rows] = substitute(tree, node, (ramp.sign, node, new)), new
        yield Posterior(posterior.rows, replace(prior, trees=tuple(joined), logs=logs[:-1]), labels)
