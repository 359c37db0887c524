"""Grow the basis in rounds, and keep the size that cross-validates best."""

import itertools
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.blas import one_blas_thread
from .._core.box import Box
from .._core.jit import Array
from .._core.settings import Settings
from .._grid.deviation import Deviation
from .._grid.interpolant import Interpolant
from .atoms import Atoms, Knot, Term
from .design import Design
from .prior import Prior
from .ridge import Basis, Ridge, best_alpha
from .ripples import ripple_levels
from .sample import Sample
from .scout import Scout

MAX_TERMS = 2000
_ENTRIES_PER_ROW = 700  # that the terms may take to tabulate, for many rows: bounds the time
_MAX_ROUNDS = 60
_MAX_AT_ONCE = 200  # terms of a plane or a quadratic: more take long
_ROWS_PER_TERM = 10  # of a quadratic: on more, growth finds those that matter
_GROWTH = 0.4  # terms added in a round, per term present
# Many rows support bolder first rounds, which saves passes over them and reaches fine terms sooner.
_ROWS_PER_ADDITION, _LEAST_ADDITIONS = 1000, (8, 80)

# Growth stops after so many rounds in which the score fell by less than a share, and by less than
# what it charges for the terms.
_PATIENCE, _PROGRESS = 3, 0.01
# The score of a large design is too steady to stall by chance, and its rounds cost seconds.
_LARGE_DESIGN, _PATIENCE_IF_LARGE, _PROGRESS_IF_LARGE = 10**7, 1, 0.005  # the first in entries
_FAINT_RIPPLE = 1e-4  # of the values' deviation: a smaller one is not worth a second fit
# For the deviation. More of either make it finer, and the dump and its prediction larger.
_N_DRAWS, _KEPT_RESIDUALS = 24, 2000

# Handicaps, as twice the log odds against a term. Among thousands of candidates some fit the noise
# by chance, and those seldom have their relatives in the fit.
_PLAIN, _PER_MISSING_PARENT, _NEW_INTERACTION = -3.0, 4.0, 4.0
_OF_A_LABEL = -3.0  # labels mostly differ, so their terms are better shrunk than left out


class DataFit(NamedTuple):
    interpolant: Interpolant
    stop_reason: str
    sizes: Array  # knots after each round
    errors: Array  # (n_rounds, n_outputs), by generalised cross-validation
    best_round: int
    deviation: Deviation
    n_weak: int  # terms that rest on a few rows only


class _Snapshot(NamedTuple):
    """What is kept of the best round. The intercept is the first row of the matrices."""

    number: int
    score: float  # by generalised cross-validation
    terms: list[Term]
    coefficients: Array
    draws: Array
    residuals: Array
    n_weak: int


def grow(
    box: Box, sample: Sample, settings: Settings, alpha: float | None, max_knots: int | None
) -> DataFit:
    """Fit, and begin again while the residuals show a new ripple and that pays.

    An `alpha` or `max_knots` of None is chosen from the data.
    """
    ripples: dict[int, int] = {}
    growth = Growth(box, sample, settings, alpha, max_knots, ripples)
    fit = growth.run()
    while found := {axis: each for axis, each in growth.ripples().items() if axis not in ripples}:
        ripples = ripples | found
        trial = Growth(box, sample, settings, alpha, max_knots, ripples)
        other = trial.run()
        if trial.score >= growth.score:
            break
        growth, fit = trial, other
    return fit


class Growth:
    def __init__(
        self,
        box: Box,
        sample: Sample,
        settings: Settings,
        alpha: float | None,
        max_knots: int | None,
        ripples: dict[int, int],
    ) -> None:
        self._box, self._sample, self._max_knots = box, sample, max_knots or np.inf
        self._learns, self._scale = alpha is None, 1e-3 if alpha is None else alpha
        self._atoms = Atoms(sample.unit, box, settings, ripples)
        self._design = Design(sample, self._atoms)
        self._prior = Prior(self._atoms)
        self._scout = Scout(self._design, self._atoms, self._prior, settings)
        self._fit = Ridge(Basis.empty(self._design), np.empty(0))
        w_max = 0 if settings.w_max is None else settings.w_max
        never = np.full(len(sample.scale), np.inf)
        self._smallest = np.divide(w_max, sample.scale, out=never, where=sample.scale > 0)
        self._is_full, self._exact = False, 1e-20 * self._fit.misfit
        self._sizes: list[int] = []
        self._errors: list[Array] = []

    def run(self) -> DataFit:
        with one_blas_thread():
            return self._run()

    @property
    def score(self) -> float:
        return self._best.score

    def ripples(self) -> dict[int, int]:
        """Return, by axis, the level of any that the run has left in its residuals."""
        if self._is_full or self.score < _FAINT_RIPPLE**2:
            return {}
        levels = ripple_levels(self._sample.unit, self._best.residuals, self._atoms.finest_hats)
        return {axis: int(levels[axis]) for axis in np.flatnonzero(levels).tolist()}

    @property
    def _is_large(self) -> bool:
        return self._design.n_entries > _LARGE_DESIGN

    @property
    def _patience(self) -> int:
        return _PATIENCE_IF_LARGE if self._is_large else _PATIENCE

    @property
    def _can_improve(self) -> bool:
        return self._fit.misfit > self._exact and len(self._sizes) < _MAX_ROUNDS

    def _run(self) -> DataFit:
        self._record()
        # One by one, each term may gain too little to get in, or lose its place to a hat.
        plane, quadratic = self._atoms.response_surfaces(_MAX_AT_ONCE)
        if fit := self._fit_at_once(plane):
            self._fit = fit
            self._record()
        is_small = len(self._sample.root_weights) < _ROWS_PER_TERM * len(quadratic)
        rival = self._fit_at_once(quadratic) if is_small else None
        if self._atoms.withholds_hats:
            if self._max_knots == np.inf:  # or the powers would take the knots that hats need
                self._grow_while_it_pays()
            self._atoms.admit_hats()
            self._scout.forget_moves()
        self._grow_while_it_pays()
        if rival and rival.cross_validation < self.score:
            self._fit = rival
            self._record()
        reason = "max_knots" if self._is_full else "cross_validation"
        best, sizes, errors = self._best, np.array(self._sizes), np.array(self._errors)
        deviation = self._conclude(best, errors[best.number])
        return DataFit(deviation.grid, reason, sizes, errors, best.number, deviation, best.n_weak)

    def _grow_while_it_pays(self) -> None:
        n_stale = 0
        while self._can_improve and n_stale < self._patience and self._grow():
            n_stale = 0 if self._has_gained() else n_stale + 1
            self._record()
            if n_stale == _PATIENCE - 1 and self._atoms.free_degrees():
                self._scout.forget_moves()
                n_stale -= 1

    def _has_gained(self) -> bool:
        charged = 2 * self._fit.determined.sum() / self._sample.count
        progress = min(_PROGRESS_IF_LARGE if self._is_large else _PROGRESS, charged)
        return bool(self._fit.cross_validation < (1 - progress) * self._best.score)

    def _record(self) -> None:
        """Note the size and the error of this round, and keep it if it is the best so far."""
        fit, number = self._fit, len(self._sizes)
        if number == 0 or fit.cross_validation < self._best.score:
            self._best: _Snapshot = _Snapshot(
                number,
                fit.cross_validation,
                fit.basis.terms,
                np.vstack([fit.intercept, fit.coefficients]),
                fit.draw_errors(_N_DRAWS),
                fit.residuals,
                int(np.count_nonzero(fit.basis.squares < self._sample.least_squares)),
            )
        shares = (fit.residuals**2).sum(axis=1) / max(fit.misfit, 1e-300)
        self._sizes.append(1 + len(self._knots(fit.basis.terms)))
        self._errors.append(self._sample.scale * np.sqrt(shares * fit.cross_validation))

    def _fit_at_once(self, terms: list[Term]) -> Ridge | None:
        """Fit terms that the rows had no say in, if there is room for them."""
        has_room = len(self._knots(terms)) < self._max_knots and self._smallest.min() == 0
        if not (terms and has_room and self._can_improve):
            return None
        basis = replace(self._fit.measure(terms).basis, is_selected=False)
        precisions = self._prior.precisions(terms)
        alpha = best_alpha(basis, precisions) if self._learns else self._scale
        return Ridge(basis, alpha * precisions)

    def _grow(self) -> bool:
        """Add the best candidates, drop what they make useless, and refit."""
        fit, atoms = self._fit, self._atoms
        present = fit.basis.terms
        least = np.clip(self._sample.count // _ROWS_PER_ADDITION, *_LEAST_ADDITIONS)
        count = int(min(max(least, _GROWTH * len(present)), max(1, self._sample.count / 20)))
        n_rows, n_entries = len(self._sample.root_weights), self._design.n_entries
        room = MAX_TERMS - len(present) if n_entries < _ENTRIES_PER_ROW * max(n_rows, 10**5) else 0
        if count > room:
            self._is_full, count = True, room
        self._design.adapt_to(present)
        terms = self._scout.shortlist(fit, self._scale, max(3 * count, 150)) if count else []
        if not terms:
            return False
        shortlist = fit.measure(terms)
        knots = self._knots(present)

        def admit(number: int) -> bool:
            new = atoms.knots(terms[number]).keys() - knots
            if 1 + len(knots) + len(new) > self._max_knots:
                self._is_full = True
                return False
            knots.update(new)
            return True

        handicaps = self._handicaps(terms, present)
        picks, gains = fit.best_additions(
            shortlist, self._penalties(terms), handicaps, count, self._smallest, admit
        )
        if self._is_large:  # in a small design, a second look is cheap and sometimes pays
            self._scout.reject({terms[i] for i in np.flatnonzero(gains < 0)})
        gains[picks] = -np.inf
        runners_up = [terms[i] for i in np.argsort(-gains)[: max(count, 16)]]

        basis = fit.basis.joined(shortlist, picks)
        self._fit = trial = Ridge(basis, self._penalties(basis.terms))
        kept = trial.survivors(
            self._rivals(basis.terms), self._smallest, self._handicaps(basis.terms, basis.terms)
        )
        dropped = np.setdiff1d(np.arange(len(basis.terms)), kept)
        runners_up += [basis.terms[i] for i in dropped]
        self._scout.remember(runners_up, limit=100 + len(kept) // 2)

        basis = basis.subset(kept)
        if self._learns and len(kept):
            squares = (trial.coefficients**2).sum(axis=1) * self._scale / trial.noise
            self._prior.learn(trial.basis.terms, squares, trial.determined)
            self._scale = best_alpha(basis, self._prior.precisions(basis.terms))
        self._fit = Ridge(basis, self._penalties(basis.terms))
        return True

    def _handicaps(self, terms: list[Term], present: list[Term]) -> Array:
        atoms = self._atoms
        knots = {()}.union(*map(atoms.places, present))
        interactions = Counter(tuple(map(atoms.axis, term)) for term in present)
        handicaps = np.full(len(terms), _PLAIN)
        for number, term in enumerate(terms):
            handicaps[number] += _PER_MISSING_PARENT * len(atoms.parents(term) - knots)
            handicaps[number] += _OF_A_LABEL * any(atoms[atom].is_label for atom in term)
            others = interactions[tuple(map(atoms.axis, term))] - (terms is present)
            handicaps[number] += _NEW_INTERACTION * (len(term) > 1 and others == 0)
        return handicaps

    def _penalties(self, terms: list[Term]) -> Array:
        return self._scale * self._prior.precisions(terms)

    def _knots(self, terms: list[Term]) -> set[Knot]:
        return set().union(*map(self._atoms.knots, terms))

    def _rivals(self, terms: list[Term]) -> list[tuple[int, int]]:
        """Return the pairs of terms that want different degrees at one knot."""
        claims: dict[Knot, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
        for number, term in enumerate(terms):
            for knot, (degrees, _) in self._atoms.knots(term).items():
                claims[knot].append((number, degrees))
        contested = (each for each in claims.values() if len({degrees for _, degrees in each}) > 1)
        pairs = (pair for each in contested for pair in itertools.combinations(each, 2))
        return sorted({(one, other) for (one, mine), (other, theirs) in pairs if mine != theirs})

    def _conclude(self, best: _Snapshot, error_estimate: Array) -> Deviation:
        sample = self._sample
        coefficients = best.coefficients * sample.scale
        coefficients[0] += sample.offset
        n_rows = len(sample.root_weights)
        rows = np.sort(np.random.default_rng(0).permutation(n_rows)[:_KEPT_RESIDUALS])
        root_weights = sample.root_weights[rows]
        rows, root_weights = rows[root_weights > 0], root_weights[root_weights > 0]
        return Deviation(
            self._freeze(best.terms, coefficients),
            error_estimate,
            self._box.to_user(sample.unit[:, rows].T),
            (best.residuals[:, rows] / root_weights).T * sample.scale,
            root_weights**2,
            self._freeze(best.terms, best.draws).surpluses,
        )

    def _freeze(self, terms: list[Term], coefficients: Array) -> Interpolant:
        """Write the intercept and the terms in the grid's basis."""
        degrees_of: dict[Knot, tuple[int, ...]] = {(): ()}
        surpluses: dict[Knot, Array] = {(): coefficients[0]}
        for term, coefficient in zip(terms, coefficients[1:], strict=True):
            for knot, (degrees, share) in self._atoms.knots(term).items():
                degrees_of[knot] = degrees
                surpluses[knot] = surpluses.get(knot, 0) + share * coefficient
        width = max(1, *map(len, surpluses))
        return Interpolant(
            self._box,
            np.array([knot + (0,) * (width - len(knot)) for knot in degrees_of], np.int64),
            np.array([each + (0,) * (width - len(each)) for each in degrees_of.values()], np.int8),
            np.array(list(surpluses.values())),
        )
