"""How large each coefficient is expected to be, learnt from the coefficients so far.

A term's precision (one over its expected square) is a product over its atoms. It starts out
doubling with each level, and is then corrected per axis, per depth and per region of an axis, by
maximising the evidence. So inputs and regions that matter are penalised less.
"""

import math
from collections.abc import Hashable

import numpy as np
from scipy import linalg, sparse

from .._core.jit import Array
from .._grid.tree import axis_of, level_of, parent_of
from .atoms import Atom, Atoms, Term

# Standard deviations of the corrections to a log precision.
_REGION_DEVIATION, _AXIS_DEVIATION = 0.7, 2.0
_TAIL = 8  # Student's degrees of freedom: a single coefficient may be far larger than its kind
_NEWTON_STEPS = 5


class Prior:
    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._traits: list[list[Hashable]] = []
        self._corrections: dict[Hashable, float] = {}
        self._own: dict[Term, float] = {}
        self._by_atom = np.empty(0)

    def log_precision_of_atoms(self) -> Array:
        """Return one entry per atom, and a last one of 0 for atom -1."""
        if len(self._by_atom) != len(self._atoms) + 1:
            self._traits += map(_traits, self._atoms[len(self._traits) :])
            correction = self._corrections.get
            learnt = [sum(correction(trait, 0.0) for trait in each) for each in self._traits]
            self._by_atom = np.append(np.add(learnt, list(map(_initial, self._atoms))), 0.0)
        return self._by_atom

    def precisions(self, terms: list[Term], individual: bool = True) -> Array:
        by_atom = self.log_precision_of_atoms().tolist()
        logs = np.array([sum(by_atom[atom] for atom in term) for term in terms], dtype=float)
        own = [self._own.get(term, 1.0) for term in terms] if individual else 1.0
        return np.exp(logs) * own

    def learn(self, terms: list[Term], squares: Array, determined: Array) -> None:
        """Take each term's squared coefficient, and the share of it that the data determine."""
        self.log_precision_of_atoms()
        traits: dict[Hashable, int] = {"all": 0}
        pairs = [(row, 0) for row in range(len(terms))] + [
            (row, traits.setdefault(trait, len(traits)))
            for row, term in enumerate(terms)
            for atom in term
            for trait in self._traits[atom]
        ]
        counts = sparse.csr_array((np.ones(len(pairs)), np.transpose(pairs)))
        stiffness = (
            np.array([_REGION_DEVIATION if isinstance(t, int) else _AXIS_DEVIATION for t in traits])
            ** -2.0
        )
        stiffness[0] = 1e-3  # the overall scale is free here, since alpha sets it
        squares = squares * np.exp(
            [sum(_initial(self._atoms[atom]) for atom in term) for term in terms]
        )
        corrections = np.array([self._corrections.get(trait, 0.0) for trait in traits])
        corrections[0] = 0
        for _ in range(_NEWTON_STEPS):
            surprise = squares * np.exp(counts @ corrections)
            surprise *= (_TAIL + determined) / (_TAIL + surprise)
            gradient = counts.T @ (surprise - determined) / 2 + stiffness * corrections
            curvature = (counts.T @ (counts * np.maximum(surprise, determined)[:, None])).toarray()
            factor = linalg.cho_factor(curvature / 2 + np.diag(stiffness), check_finite=False)
            corrections -= linalg.cho_solve(factor, gradient)
        self._corrections = dict(zip(traits, corrections.tolist(), strict=True))
        own = (_TAIL + determined) / (_TAIL + squares * np.exp(counts @ corrections))
        self._own = dict(zip(terms, own.tolist(), strict=True))
        self._by_atom = np.empty(0)


def _initial(atom: Atom) -> float:
    return math.log(2) * (atom.depth + (-1 if atom.is_power else 1))


def _traits(atom: Atom) -> list[Hashable]:
    axis, factor = axis_of(atom.factor), atom.factor
    if atom.is_label:
        return [("axis", axis), "label", factor]
    traits: list[Hashable] = [("axis", axis), ("depth", atom.is_power, min(atom.depth, 6))]
    if atom.is_power:
        return [*traits, -factor]
    traits.append(factor)
    while level_of(factor) > 2:
        factor = parent_of(factor)
        traits.append(factor)
    return traits
