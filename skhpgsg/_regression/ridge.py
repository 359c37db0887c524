"""A ridge regression, and what adding or removing one of its terms would gain.

Gains are twice the change in the log evidence: the fall in the penalised sum of squares, in units
of the noise, less Occam's factor for the term and less a handicap that the caller sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from .._core.jit import Array
from .atoms import Term
from .design import Design
from .sample import Sample

_HYSTERESIS = 0.5  # of a gain: a term that only just got in is not thrown out at once
# In rows. A term that the others nearly match on the rows is free to differ wildly elsewhere.
_MIN_NOVELTY = 0.3
# With fewer degrees of freedom, residuals may be small by chance. Their variance is then taken at
# the upper end of an interval of this confidence.
_SPARE_ROWS, _CONFIDENCE = 20, 0.85
_CANCELLATION = 1e-7  # a difference this far below its terms is not trusted
_JITTER = 1e-12  # of the sample count: keeps the normal equations positive definite


@dataclass(frozen=True, eq=False)
class Basis:
    """Terms with their columns' products. The intercept is implicit: the Gram matrix is centred."""

    design: Design
    terms: list[Term]
    gram: Array
    sums: Array  # each column's product with the constant
    with_targets: Array
    is_selected: bool = True  # whether the rows had a say in the choice of the terms

    @classmethod
    def empty(cls, design: Design) -> "Basis":
        return cls(design, [], np.empty((0, 0)), np.empty(0), design.sample.targets.T[:0])

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def squares(self) -> Array:
        return self.gram.diagonal()

    def least_penalties(self) -> Array:
        """Damp the terms that rest on a row or two, however small the noise is on average.

        A line and a label's offset are exempt, since they are nowhere larger than at their rows.
        So are terms that were not chosen for how they suit those rows.
        """
        is_weak = (self.squares < self.sample.least_squares) & self.is_selected
        for number in np.flatnonzero(is_weak):
            is_weak[number] = not self.design.is_main_effect(self.terms[number])
        return _JITTER * self.sample.count + is_weak / np.maximum(self.squares, 1) ** 2

    def subset(self, kept: Array) -> "Basis":
        terms, gram = [self.terms[i] for i in kept], self.gram[np.ix_(kept, kept)]
        return Basis(self.design, terms, gram, self.sums[kept], self.with_targets[kept])

    def joined(self, shortlist: "Shortlist", picks: Array) -> "Basis":
        other, products = shortlist.basis.subset(picks), shortlist.with_basis[picks]
        return Basis(
            self.design,
            self.terms + other.terms,
            np.block([[self.gram, products.T], [products, other.gram]]),
            np.append(self.sums, other.sums),
            np.vstack([self.with_targets, other.with_targets]),
        )


class Shortlist(NamedTuple):
    """Terms that might join a fit, and their columns' products with the fit's."""

    basis: Basis
    with_basis: Array
    with_residuals: Array


def best_alpha(basis: Basis, precisions: Array) -> float:
    """Return the multiple of the precisions that cross-validates best as the penalties."""
    sample, scale = basis.sample, precisions**-0.5
    eigenvalues, vectors = linalg.eigh(
        basis.gram * np.outer(scale, scale), driver="evd", check_finite=False
    )
    eigenvalues = np.maximum(eigenvalues, 0)
    squares = ((vectors.T @ (scale[:, None] * basis.with_targets)) ** 2).sum(axis=1)
    alphas = eigenvalues.max() * np.logspace(-13, 1, 85)[:, None]
    damped = eigenvalues + alphas
    total = (sample.targets**2).sum()
    misfits = np.maximum(total - (damped + alphas) / damped**2 @ squares, 1e-13 * total)
    scores = _cross_validation(misfits, (eigenvalues / damped).sum(axis=1), basis)
    return float(alphas[-1 - scores[::-1].argmin(), 0])


def _cross_validation(misfit: Array | float, freedom: Array, basis: Basis) -> Array:
    """Generalised cross-validation. Choosing a term uses up freedom, as fitting it does."""
    count = basis.sample.count
    left = count - 1 - (1 + basis.is_selected) * freedom
    scores = count * misfit / np.maximum(left, 1e-9) ** 2
    if basis.is_selected:
        return scores
    spare = np.clip(left, 1e-2, _SPARE_ROWS)
    return scores * _upper_bound(spare) / _upper_bound(_SPARE_ROWS)


def _upper_bound(freedom: Array | float) -> Array:
    """Return that of a variance, over its estimate: n / chi^2_n."""
    return np.asarray(freedom / chdtri(freedom, _CONFIDENCE))


class Ridge:
    """Minimise |residuals|^2 + sum(penalties * coefficients^2)."""

    def __init__(self, basis: Basis, penalties: Array) -> None:
        sample = basis.sample
        self.basis, self.penalties = basis, penalties + basis.least_penalties()
        lower = linalg.cholesky(
            basis.gram + np.diag(self.penalties), lower=True, check_finite=False
        )
        self.whitener = linalg.lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
        self.coefficients = self.whitener.T @ (self.whitener @ basis.with_targets)
        self.intercept = -basis.sums @ self.coefficients / sample.count
        self.misfit = self._misfit()

        self._variances = (self.whitener**2).sum(axis=0)
        self.determined = np.clip(1 - self.penalties * self._variances, 1e-9, 1)
        self.cross_validation = float(_cross_validation(self.misfit, self.determined.sum(), basis))
        self.noise = max(self.misfit / max(sample.count - 1 - self.determined.sum(), 1), 1e-300)

    @cached_property
    def residuals(self) -> Array:
        basis, sample = self.basis, self.basis.sample
        fitted = basis.design.times(basis.terms, self.coefficients)
        return sample.targets - fitted - np.outer(self.intercept, sample.root_weights)

    def _misfit(self) -> float:
        """Take it from the normal equations, unless that would leave too few digits."""
        basis, squares = self.basis, (self.coefficients**2).sum(axis=1)
        total = (basis.sample.targets**2).sum()
        misfit = total - (self.coefficients * basis.with_targets).sum() - self.penalties @ squares
        if misfit < _CANCELLATION * (
            total + (basis.squares + basis.sums**2 / basis.sample.count) @ squares
        ):
            misfit = (self.residuals**2).sum()
        return float(misfit)

    def draw_errors(self, count: int) -> Array:
        """Draw the errors of the intercept and the coefficients, under noise of deviation 1."""
        normal = np.random.default_rng(0).standard_normal((1 + len(self.whitener), count))
        errors, n_rows = self.whitener.T @ normal[1:], self.basis.sample.count
        return np.vstack([normal[0] / np.sqrt(n_rows) - self.basis.sums @ errors / n_rows, errors])

    def measure(self, terms: list[Term]) -> Shortlist:
        basis, sample = self.basis, self.basis.sample
        vectors = np.vstack([sample.root_weights, sample.targets, self.residuals])
        gram, with_basis, with_vectors = basis.design.products(terms, basis.terms, vectors)
        sums, (with_targets, with_residuals) = with_vectors[:, 0], np.hsplit(with_vectors[:, 1:], 2)
        gram -= np.outer(sums, sums) / sample.count
        with_basis -= np.outer(sums, basis.sums) / sample.count
        own = Basis(basis.design, terms, gram, sums, with_targets)
        return Shortlist(own, with_basis, with_residuals)

    def best_additions(
        self,
        shortlist: Shortlist,
        penalties: Array,
        handicaps: Array,
        count: int,
        smallest: Array,
        admit: Callable[[int], bool],
    ) -> tuple[Array, Array]:
        """Pick terms one by one, each for what it adds to this fit and to the earlier picks.

        Returns the picks and every term's gain before the first pick. A pick must pass `admit`,
        and its coefficient must reach `smallest` for some output.
        """
        whitened = shortlist.with_basis @ self.whitener.T
        outside = shortlist.basis.gram - whitened @ whitened.T  # the part outside the current span
        penalties = penalties + shortlist.basis.least_penalties()
        outside[np.diag_indices_from(outside)] += penalties
        norms, pulls = outside.diagonal().copy(), shortlist.with_residuals.copy()
        is_open = np.ones(len(norms), bool)
        directions = np.empty((count, len(norms)))
        picks: list[int] = []
        first_gains, misfit = None, self.misfit
        while len(picks) < count:
            norms = np.maximum(norms, penalties)
            falls = (pulls**2).sum(axis=1) / norms
            noise = self.noise * max(misfit / self.misfit, 0.1)
            gains = falls / noise - np.log(norms / penalties) - handicaps
            first_gains = gains if first_gains is None else first_gains
            eligible = is_open & (np.abs(pulls) >= norms[:, None] * smallest).any(axis=1)
            eligible &= norms >= _MIN_NOVELTY
            best = int(np.where(eligible, gains, -np.inf).argmax())
            if not eligible[best] or gains[best] <= 0:
                break
            is_open[best] = False
            if admit(best):
                done, length = directions[: len(picks)], np.sqrt(norms[best])
                direction = directions[len(picks)] = (outside[best] - done[:, best] @ done) / length
                pulls -= np.outer(direction, pulls[best] / length)
                norms -= direction**2
                misfit -= falls[best]
                picks.append(best)
        return np.array(picks, np.int64), np.asarray(first_gains)

    def survivors(self, rivals: list[tuple[int, int]], smallest: Array, handicaps: Array) -> Array:
        """Remove terms one by one: the weaker of two rivals, then any that is not worth keeping."""
        coefficients, variances = self.coefficients.copy(), self._variances.copy()
        kept = np.ones(len(variances), bool)
        directions: list[Array] = []
        rivals = list(rivals)
        while kept.any():
            variances = np.maximum(variances, 1e-300)
            worth = (coefficients**2).sum(axis=1) / variances / self.noise
            worth = np.where(kept, worth + np.log(variances * self.penalties) - handicaps, np.inf)
            if rivals:
                worst = min(rivals[0], key=worth.__getitem__)
                rivals = [pair for pair in rivals if worst not in pair]
            else:
                weak = (worth < -_HYSTERESIS) | (
                    kept & (np.abs(coefficients) < smallest).all(axis=1)
                )
                weak |= kept & (variances > 2 / _MIN_NOVELTY)
                if not weak.any():
                    break
                worst = int(np.where(weak, worth, np.inf).argmin())
            covariance = self.whitener[worst:, worst] @ self.whitener[worst:]
            if directions:
                done = np.array(directions)
                covariance -= done[:, worst] @ done
            coefficients -= np.outer(covariance / variances[worst], coefficients[worst])
            directions.append(covariance / np.sqrt(variances[worst]))
            variances = variances - directions[-1] ** 2
            kept[worst] = False
        return np.flatnonzero(kept)
