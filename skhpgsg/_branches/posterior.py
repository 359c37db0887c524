"""The prior conditioned on rows whose branches are taken as given."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._core.jit import Array
from .fences import Fences
from .joints import winners
from .kernels import JITTER, N_SHARED
from .prior import Prior, Sites
from .scales import Scale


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
    weights: Array
    power: float = 1
    effort: Effort = field(default_factory=Effort)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def scale(self) -> Scale:
        return Scale.fitting(self.values, self.power)

    @cached_property
    def targets(self) -> Array:
        return self.scale.targets(self.values)

    @cached_property
    def log_jacobian(self) -> float:
        return self.scale.log_jacobian(self.values)


class Conditioned:
    """The prior, given noisy observations of some sites: their `targets`, or the `weights`."""

    def __init__(
        self,
        prior: Prior,
        sites: Sites,
        noise: Array,
        *,
        targets: Array | None = None,
        weights: Array | None = None,
        fences: Fences | None = None,
    ) -> None:
        self.prior, self.sites, self.fences = prior, sites, fences
        self.noise = noise
        for extra in range(1, 14):
            matrix = prior.covariance(sites)
            matrix.flat[:: len(matrix) + 1] += self.noise
            # LAPACK sees the transpose, and so an upper factor.
            self._upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                break
            self.noise = noise + 10**extra * jitter(prior, sites)
        self.weights = lapack.dpotrs(self._upper, targets)[0] if weights is None else weights

    @cached_property
    def whitener(self) -> Array:
        """The inverse of the lower Cholesky factor."""
        return np.asarray(lapack.dtrtri(self._upper)[0].T)

    @cached_property
    def precisions(self) -> Array:
        """One over each observation's variance, given all others."""
        return np.asarray(np.einsum("ij,ij->j", self.whitener, self.whitener))

    @cached_property
    def misses(self) -> Array:
        """Each target less its prediction from the other observations."""
        return np.asarray(self.weights / self.precisions)

    def branch_means(self, points: Array) -> Array:
        """Return (n_pieces, n) values of the branches, with 0 for the shared pieces."""
        means = [self.weights[rows] @ each for rows, each in self.branch_covariances(points)]
        return np.vstack([np.zeros((N_SHARED, len(points))), *means])

    def branch_covariances(self, points: Array) -> Iterator[tuple[Array, Array]]:
        return self.prior.branch_covariances(self.sites, points)


def jitter(prior: Prior, sites: Sites) -> Array:
    return JITTER * (1 + prior.diagonal(sites))


def labels_from(prior: Prior, means: Array) -> Array:
    labels = [winners(tree, means) for tree in prior.trees]
    return np.array(labels, np.int64).reshape(-1, means.shape[1])


class Posterior(Conditioned):
    """`labels` is (n_trees, n_rows). A branch without rows is dropped."""

    def __init__(self, rows: Rows, prior: Prior, labels: Array) -> None:
        present = np.flatnonzero(np.bincount(labels.ravel()))
        if len(present) < prior.n_pieces - N_SHARED:
            prior, numbers = prior.keeping(set(present.tolist()))
            labels = numbers[labels]
            labels = labels[labels[:, 0] >= 0]
        self.rows, self.labels = rows, labels
        rows.effort.charge(len(rows), 0.3, 0.35 + 0.15 * len(labels))
        sites = Sites(rows.points, prior.loads(labels))
        noise = np.exp(prior.log_noise) / rows.weights + jitter(prior, sites)
        super().__init__(prior, sites, noise, targets=rows.targets)
        self.misfit = float(rows.targets @ self.weights)
        volume = float(np.log(self._upper.diagonal()).sum()) + rows.log_jacobian
        self.surprise = self.misfit / 2 + volume  # minus the log density of the values

    def with_prior(self, **changes: object) -> "Posterior":
        return Posterior(self.rows, replace(self.prior, **changes), self.labels)  # type: ignore[arg-type]

    def with_labels(self, labels: Array) -> "Posterior":
        return Posterior(self.rows, self.prior, labels)
