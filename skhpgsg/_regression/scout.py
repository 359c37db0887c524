"""A quick first rating of every term that is one step from a known one."""

import numpy as np

from .._core.jit import Array
from .._core.settings import Settings
from .._grid.tree import HALF_WIDTH, level_of
from .atoms import Atoms, Term
from .columns import Column, make_column, rate_successors
from .prior import Prior
from .ridge import Ridge
from .sample import Sample

_MIN_SQUARES = 0.3  # of a column: a term that the rows barely touch could swing freely
_MAX_KNOTS_PER_TERM = 64
_MAX_AXES = 24  # that interactions are sought among
_MIN_NEW_AXES = 6


class Scout:
    def __init__(self, sample: Sample, atoms: Atoms, prior: Prior, settings: Settings) -> None:
        self._sample, self._atoms, self._prior, self._settings = sample, atoms, prior, settings
        self._root = Column(np.arange(sample.unit.shape[1], dtype=np.int32), sample.root_weights)
        self._axes: list[int] = []
        self._moves: dict[Term, Array] = {}
        self._lines: dict[Term, Column] = {}
        self._remembered: dict[Term, Column] = {}

    def remember(self, columns: dict[Term, Column], limit: int) -> None:
        """Go on looking beyond these terms: one may be useless itself, and its successor not."""
        older = [(term, column) for term, column in self._remembered.items() if term not in columns]
        self._remembered = dict([*columns.items(), *older][:limit])

    def forget_moves(self) -> None:
        self._moves = {}

    def shortlist(self, fit: Ridge, penalty_scale: float, count: int) -> dict[Term, Column]:
        atoms = self._atoms
        present = dict(zip(fit.basis.terms, fit.basis.columns, strict=True))
        self._choose_axes(fit)
        parents = {(): self._root} | self._lines | self._remembered | present
        terms = list(parents)
        self._moves = {term: self._moves_from(term) for term in terms}
        moves = np.vstack(list(self._moves.values()))
        ends = np.cumsum([0, *map(len, self._moves.values())])
        owner = np.repeat(np.arange(len(terms)), np.diff(ends))

        sums, shapes = np.zeros((len(moves), 2 + len(fit.residuals))), atoms.shapes
        for column, first, last in zip(parents.values(), ends, ends[1:], strict=False):
            rate_successors(
                shapes,
                self._sample.unit,
                fit.residuals,
                *column,
                moves[first:last],
                sums[first:last],
            )
        # A parent that is in the fit already covers its successor's overlap with it.
        overlap = [
            (not t or t in present) / (c.values @ c.values + 1e-300) for t, c in parents.items()
        ]
        norms = np.maximum(sums[:, 0] - sums[:, 1] ** 2 * np.array(overlap)[owner], 0)
        by_atom = self._prior.log_precision_of_atoms()
        precisions = self._prior.precisions(terms, individual=False)[owner]
        norms += penalty_scale * precisions * np.exp(by_atom[moves[:, 1]] - by_atom[moves[:, 0]])
        norms += 1e-9 * sums[:, 0] + 1e-300
        scores = (sums[:, 2:] ** 2).sum(axis=1) / norms
        scores[sums[:, 0] < _MIN_SQUARES] = 0
        if self._settings.strategy == "kink":
            scores *= self._suits_kink_rule(moves[:, 1], sums[:, 2:] / norms[:, None])

        found: dict[Term, Column] = {}
        for move in np.argsort(-scores)[: np.count_nonzero(scores)]:
            parent, (old, new) = terms[owner[move]], moves[move].tolist()
            term = tuple(sorted({*parent, new} - {old}, key=atoms.axis))
            if (
                term not in present
                and term not in found
                and atoms.n_knots(term) <= _MAX_KNOTS_PER_TERM
            ):
                found[term] = parents.get(term) or self._column(term, parents[parent].rows)
                if len(found) == count:
                    break
        return found

    def _suits_kink_rule(self, new: Array, coefficients: Array) -> Array:
        """Allow a hat where its slope would jump by over w_kink, and a polynomial elsewhere."""
        factors, degrees, is_power, _ = np.array(self._atoms, np.int64)[new].T
        jumps = 2 * np.abs(coefficients) * self._sample.scale / HALF_WIDTH[level_of(factors), None]
        w_kink = self._sample.spread if self._settings.w_kink is None else self._settings.w_kink
        has_choice = (np.minimum(level_of(factors), self._settings.p_max) > 1) & (is_power == 0)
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
            lines = [(self._atoms.openers[axis][0],) for axis in axes]
            self._lines = {line: self._column(line, self._root.rows) for line in lines}
            self._axes, self._moves = axes, {}

    def _moves_from(self, term: Term) -> Array:
        """Return pairs of an atom to replace (or -1) and its replacement, grouped by axis."""
        if term in self._moves:
            return self._moves[term]
        atoms = self._atoms
        levels = {-1: 0} | {atom: level_of(atoms[atom].factor) for atom in term}
        room = self._settings.q_max - sum(levels.values())
        unused = set(self._axes if term else range(len(atoms.openers))) - set(map(atoms.axis, term))
        moves = [(old, new) for old in term for new in atoms.successors(old)]
        moves += [(-1, new) for axis in sorted(unused) for new in atoms.openers[axis]]
        moves = [
            (old, new) for old, new in moves if level_of(atoms[new].factor) - levels[old] <= room
        ]
        return np.array(moves, np.int64).reshape(-1, 2)

    def _column(self, term: Term, rows: Array) -> Column:
        sample = self._sample
        return make_column(
            self._atoms.shapes, np.array(term), sample.unit, sample.root_weights, rows
        )
