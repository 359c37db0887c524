"""A quick first rating of every term that is one step from a known one."""

import numpy as np

from .._core.jit import Array
from .._core.settings import Settings
from .._grid.tree import HALF_WIDTH, level_of
from .atoms import Atoms, Term
from .design import Design
from .prior import Prior
from .ridge import Ridge

_MIN_SQUARES = 0.3  # of a column: a term that the rows barely touch could swing freely
_MAX_KNOTS_PER_TERM = 64
_MAX_AXES = 24  # that interactions are sought among
_MIN_NEW_AXES = 6


class Scout:
    def __init__(self, design: Design, atoms: Atoms, prior: Prior, settings: Settings) -> None:
        self._design, self._sample = design, design.sample
        self._atoms, self._prior, self._settings = atoms, prior, settings
        self._rejected: set[Term] = set()
        self._axes: list[int] = []
        self._moves: dict[Term, Array] = {}
        self._remembered: list[Term] = []

    def remember(self, terms: list[Term], limit: int) -> None:
        """Go on looking beyond these terms: one may be useless itself, and its successor not."""
        self._remembered = list(dict.fromkeys(terms + self._remembered))[:limit]

    def reject(self, terms: set[Term]) -> None:
        """Keep these off the next shortlist: a close look has just found them wanting."""
        self._rejected = terms

    def forget_moves(self) -> None:
        self._moves = {}

    def shortlist(self, fit: Ridge, penalty_scale: float, count: int) -> list[Term]:
        atoms = self._atoms
        present = set(fit.basis.terms)
        self._choose_axes(fit)
        lines = [(atoms.openers[axis][0],) for axis in self._axes]
        terms = list(dict.fromkeys([(), *lines, *self._remembered, *fit.basis.terms]))
        self._moves = {term: self._moves_from(term) for term in terms}
        moves = np.vstack(list(self._moves.values()))
        ends = np.cumsum([0, *map(len, self._moves.values())])
        owner = np.repeat(np.arange(len(terms)), np.diff(ends))

        squares, sums = self._design.rate_moves(terms, moves, ends, fit.residuals)
        # A parent that is in the fit already covers its successor's overlap with it.
        overlap = np.divide([not term or term in present for term in terms], squares + 1e-300)
        norms = np.maximum(sums[:, 0] - sums[:, 1] ** 2 * overlap[owner], 0)
        by_atom = self._prior.log_precision_of_atoms()
        precisions = self._prior.precisions(terms, individual=False)[owner]
        norms += penalty_scale * precisions * np.exp(by_atom[moves[:, 1]] - by_atom[moves[:, 0]])
        norms += 1e-9 * sums[:, 0] + 1e-300
        scores = (sums[:, 2:] ** 2).sum(axis=1) / norms
        scores[sums[:, 0] < _MIN_SQUARES] = 0
        if self._settings.strategy == "kink":
            scores *= self._suits_kink_rule(moves[:, 1], sums[:, 2:] / norms[:, None])

        found: dict[Term, None] = {}
        barred = present | self._rejected
        for move in np.argsort(-scores)[: np.count_nonzero(scores)]:
            parent, (old, new) = terms[owner[move]], moves[move].tolist()
            term = tuple(sorted({*parent, new} - {old}, key=atoms.axis))
            if term not in barred and atoms.n_knots(term) <= _MAX_KNOTS_PER_TERM:
                found[term] = None
                if len(found) == count:
                    break
        return list(found)

    def _suits_kink_rule(self, new: Array, coefficients: Array) -> Array:
        """Allow a hat where its slope would jump by over w_kink, and a polynomial elsewhere."""
        factors, degrees, is_power, _, is_label = np.array(self._atoms, np.int64)[new].T
        jumps = 2 * np.abs(coefficients) * self._sample.scale / HALF_WIDTH[level_of(factors), None]
        w_kink = self._sample.spread if self._settings.w_kink is None else self._settings.w_kink
        has_choice = np.minimum(level_of(factors), self._settings.p_max) > 1
        has_choice &= (is_power == 0) & (is_label == 0)
        return ~has_choice | ((jumps > w_kink).any(axis=1) == (degrees == 1))

    def _choose_axes(self, fit: Ridge) -> None:
        """Among many inputs, seek interactions of those in use and those that sway the residual."""
        axes = [axis for axis, openers in enumerate(self._atoms.openers) if openers]
        if len(axes) > _MAX_AXES:
            unit, weights = self._sample.unit, self._sample.root_weights**2
            strength = np.zeros(len(unit))
            for term, size in zip(
                fit.basis.terms, fit.basis.squares * (fit.coefficients**2).sum(axis=1), strict=True
            ):
                strength[[self._atoms.axis(atom) for atom in term]] += size
            used = np.argsort(-strength)[
                : min(_MAX_AXES - _MIN_NEW_AXES, np.count_nonzero(strength))
            ]
            squares = (fit.residuals**2).sum(axis=0)
            squares -= weights * squares.sum() / weights.sum()
            sway = np.sum(
                [np.abs(x @ squares) / (x.std(axis=1) + 1e-300) for x in (unit, unit**2)], axis=0
            )
            ranked = [*used.tolist(), *sorted(axes, key=lambda axis: -sway[axis])]
            axes = sorted(list(dict.fromkeys(ranked))[:_MAX_AXES])
        if axes != self._axes:
            self._axes, self._moves = axes, {}

    def _moves_from(self, term: Term) -> Array:
        """Return pairs of an atom to replace (or -1) and its replacement, grouped by axis."""
        if term in self._moves:
            return self._moves[term]
        atoms = self._atoms
        levels = {-1: 0} | {atom: atoms.levels[atom] for atom in term}
        room = self._settings.q_max - sum(levels.values())
        unused = set(self._axes if term else range(len(atoms.openers))) - set(map(atoms.axis, term))
        moves = [(old, new) for old in term for new in atoms.successors(old)]
        for axis in sorted(unused):
            finer = [] if term else atoms.down_to_ripple(axis)
            moves += [(-1, new) for new in dict.fromkeys(atoms.openers[axis] + finer)]
        moves = [(old, new) for old, new in moves if atoms.levels[new] - levels[old] <= room]
        return np.array(moves, np.int64).reshape(-1, 2)
