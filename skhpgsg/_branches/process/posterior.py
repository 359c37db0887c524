"""The prior conditioned on rows whose branches are taken as given (GPML algorithm 2.1).

K is the covariance of the observations with their noise, L its Cholesky factor, y the targets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._core.jit import Array
from .kernels import JITTER, N_SHARED
from .prior import Functionals, Prior
from .transform import OutputTransform, possible_powers
from .trees import winners


@dataclass
class Effort:
    """A count of work, in about milliseconds. A clock would make the result depend on the load."""

    spent: float = 0.0

    def charge(self, n_rows: int, cubes: float, squares: float) -> None:
        size = n_rows / 300
        self.spent += cubes * size**3 + squares * (size**2 + 0.25)


@dataclass(frozen=True, eq=False)
class Rows:
    points: Array  # (n, n_inputs) in [-1, 1]
    values: Array
    weights: Array  # the noise's variance is inverse to them
    power: float = 1
    effort: Effort = field(default_factory=Effort)
    least_noise: float = 0.0  # a variance of the targets, on top of the one that is learnt
    origin: float = 0.0  # from which the values are measured, unless the power is 1

    def __len__(self) -> int:
        return len(self.values)

    def like(self, transform: OutputTransform) -> "Rows":
        """Return them under that kind of transform, if their values allow it."""
        power, origin = transform.power, transform.origin
        if power == 1 or power not in possible_powers(self.values - origin):
            power, origin = 1, 0.0
        return replace(self, power=power, origin=origin)

    def at(self, own: Array) -> "Rows":
        return replace(
            self, points=self.points[own], values=self.values[own], weights=self.weights[own]
        )

    @cached_property
    def is_binary(self) -> Array:
        """By input, whether it takes two values at most. f can have no kink along such a one."""
        ends = self.points.min(axis=0), self.points.max(axis=0)
        return np.asarray(((self.points == ends[0]) | (self.points == ends[1])).all(axis=0))

    @cached_property
    def transform(self) -> OutputTransform:
        return OutputTransform.fitting(self.values, self.power, self.origin)

    @cached_property
    def targets(self) -> Array:
        return self.transform.targets(self.values)

    @cached_property
    def log_jacobian(self) -> float:
        return self.transform.log_jacobian(self.values)

    def relative_errors(self, transform: OutputTransform, residuals: Array) -> Array:
        """Turn residuals of a transform's targets into weighted ones of f, over its spread."""
        targets = self.targets if transform is self.transform else transform.targets(self.values)
        predicted = transform.values(targets - residuals)
        return np.asarray(
            (self.values - predicted) * self.weights**0.5 / (np.ptp(self.values) or 1)
        )


class Conditioned:
    """The prior, given noisy values of some functionals: the `targets`, or `alpha` = K^-1 y."""

    def __init__(
        self,
        prior: Prior,
        functionals: Functionals,
        noise: Array,
        *,
        targets: Array | None = None,
        alpha: Array | None = None,
    ) -> None:
        self.prior, self.functionals = prior, functionals
        self.noise = noise
        for extra in range(1, 14):  # more jitter, until K is positive definite
            matrix = prior.covariance(functionals)
            matrix.flat[:: len(matrix) + 1] += self.noise
            # LAPACK sees the transpose, and so an upper factor.
            self._upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                break
            self.noise = noise + 10**extra * jitter(prior, functionals)
        self.alpha = lapack.dpotrs(self._upper, targets)[0] if alpha is None else alpha

    @cached_property
    def whitener(self) -> Array:
        """L^-1."""
        return np.asarray(lapack.dtrtri(self._upper)[0].T)

    def whitened(self, covariances: Array) -> Array:
        """Return L^-1 k for each row k, by substitution.

        Where the rows determine f, a variance is the prior's less nearly all of it. A product with
        the `whitener` would round that to well below 0.
        """
        return np.asarray(lapack.dtrtrs(self._upper, covariances.T, trans=1)[0].T)

    @cached_property
    def precisions(self) -> Array:
        """The diagonal of K^-1: one over each observation's variance, given all others."""
        return np.asarray(np.einsum("ij,ij->j", self.whitener, self.whitener))

    @cached_property
    def loo_residuals(self) -> Array:
        """Each target less its prediction from the others, alpha_i / K^-1_ii (GPML eq. 5.12)."""
        return np.asarray(self.alpha / self.precisions)

    def branch_means(self, points: Array) -> Array:
        """Return (n_components, n) values of the branches, with 0 for the shared components."""
        means = [self.alpha[rows] @ each for rows, each in self.branch_covariances(points)]
        return np.vstack([np.zeros((N_SHARED, len(points))), *means])

    def branch_covariances(self, points: Array) -> Iterator[tuple[Array, Array]]:
        return self.prior.branch_covariances(self.functionals, points)


def jitter(prior: Prior, functionals: Functionals) -> Array:
    return JITTER * (1 + prior.diagonal(functionals))


def labels_from(prior: Prior, means: Array) -> Array:
    labels = [winners(tree, means) for tree in prior.trees]
    return np.array(labels, np.int64).reshape(-1, means.shape[1])


class Posterior(Conditioned):
    """`labels` is (n_trees, n_rows). A branch without rows is dropped.

    `nlml` is the negative log marginal likelihood of the values, up to a constant (GPML eq. 2.30):
    y' K^-1 y / 2 + log det L + sum_i log(d value_i / d y_i).
    """

    def __init__(self, rows: Rows, prior: Prior, labels: Array) -> None:
        present = np.flatnonzero(np.bincount(labels.ravel()))
        if len(present) < prior.n_components - N_SHARED:
            prior, numbers = prior.keeping(set(present.tolist()))
            labels = numbers[labels]
            labels = labels[labels[:, 0] >= 0]
        self.rows, self.labels = rows, labels
        rows.effort.charge(len(rows), 0.3, 0.35 + 0.15 * len(labels))
        functionals = Functionals(rows.points, prior.loadings(labels))
        noise = (
            np.exp(prior.log_noise) / rows.weights + rows.least_noise + jitter(prior, functionals)
        )
        super().__init__(prior, functionals, noise, targets=rows.targets)
        self.quadratic_term = float(rows.targets @ self.alpha)
        volume = float(np.log(self._upper.diagonal()).sum()) + rows.log_jacobian
        self.nlml = self.quadratic_term / 2 + volume

    def main_axes(self, count: int) -> Array:
        """Return the inputs that matter most, the binary ones last."""
        return np.argsort(self.rows.is_binary - self.prior.relevance, kind="stable")[:count]

    def with_prior(self, **changes: object) -> "Posterior":
        return Posterior(self.rows, replace(self.prior, **changes), self.labels)  # type: ignore[arg-type]

    def with_labels(self, labels: Array) -> "Posterior":
        return Posterior(self.rows, self.prior, labels)
