"""A reduced basis whose coefficients are Gaussian processes.

The table of values is split into blocks: bands of its principal components, or clusters of its
outputs. Each block has one kernel. No component is left out, so nothing is lost to truncation.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.linalg import cho_solve, svd

from .._core.jit import Array
from .process import Kernel, inverse, tuned

_TUNING_COMPONENTS = 32  # of a block: later ones hardly move its likelihood
_OUTPUTS_CLUSTERED = 256  # the others join the nearest of these


class Split(NamedTuple):
    """How a table is split. More blocks fit their kernels better, and have fewer data for it."""

    band_edges: tuple[int, ...] = ()
    n_clusters: int = 1
    is_oblique: bool = True  # whether the kernels have a full metric


class Block(NamedTuple):
    """Adds k(x, centres) @ alpha @ basis to some outputs."""

    kernel: Kernel
    alpha: Array
    basis: Array
    outputs: Array


class Expansion(NamedTuple):
    """A mean plus the sum of some blocks."""

    centres: Array
    mean: Array
    blocks: Sequence[Block]

    def of_outputs(self, outputs: Array | slice) -> "Expansion":
        """Return that of some outputs, which come in increasing order."""
        if len(kept := np.arange(len(self.mean))[outputs]) == len(self.mean):
            return self
        blocks = []
        for block in self.blocks:
            _, columns, places = np.intersect1d(block.outputs, kept, True, return_indices=True)
            blocks.append(block._replace(basis=block.basis[:, columns], outputs=places))
        return Expansion(self.centres, self.mean[kept], blocks)

    def predict(self, points: Array) -> Array:
        tables = (each.kernel.between(points, self.centres) for each in self.blocks)
        return self._summed(tables, np.tile(self.mean, (len(points), 1)))

    def gradient(self, points: Array) -> Array:
        """Return (n, n_inputs, n_outputs) slopes."""
        tables = (each.kernel.slopes(points, self.centres) for each in self.blocks)
        total = self._summed(tables, np.zeros((points.size, len(self.mean))))
        return total.reshape(*points.shape, len(self.mean))

    def leave_one_out(self) -> Array:
        """Return the misses at the centres, each from all others (GPML eq. 5.12)."""
        inverses = (inverse(each.kernel.factor(self.centres)) for each in self.blocks)
        tables = (np.diag(1 / each.diagonal()) for each in inverses)
        return self._summed(tables, np.zeros((len(self.centres), len(self.mean))))

    def _summed(self, tables: Iterator[Array], total: Array) -> Array:
        for table, (_, alpha, basis, outputs) in zip(tables, self.blocks, strict=True):
            own = slice(None) if len(outputs) == len(self.mean) else outputs
            total[:, own] += table.reshape(len(total), -1) @ alpha @ basis
        return total


class Basis(NamedTuple):
    """What has been learnt about a table, and is small: its clusters, and each block's kernel."""

    clusters: Array  # by output
    kernels: Sequence[Kernel]

    @classmethod
    def learnt(cls, earlier: "Basis | None", split: Split, points: Array, values: Array) -> "Basis":
        centred, starts = values - values.mean(axis=0), earlier.kernels if earlier else []
        clusters = _clusters(centred, split.n_clusters)
        kernels = []
        for number, (outputs, own, vectors) in enumerate(_blocks(split, clusters, centred)):
            if earlier and split.n_clusters > 1:
                number = int(np.bincount(earlier.clusters[outputs]).argmax())
            leading = vectors[:, :_TUNING_COMPONENTS]
            scores = leading * np.linalg.norm(leading.T @ own, axis=1)
            start = starts[min(number, len(starts) - 1)] if starts else None
            kernels.append(tuned(start, points, scores, split.is_oblique))
        return cls(clusters, kernels)

    def conditioned(self, split: Split, points: Array, values: Array) -> Expansion:
        """Return the posterior mean (GPML eq. 2.25)."""
        mean, blocks = values.mean(axis=0), []
        centred = values - mean
        parts = _blocks(split, self.clusters, centred)
        for kernel, (outputs, own, vectors) in zip(self.kernels, parts, strict=True):
            alpha = cho_solve((kernel.factor(points), True), vectors)
            blocks.append(Block(kernel, alpha, vectors.T @ own, outputs))
        return Expansion(points, mean, blocks)


def thin_svd(table: Array) -> tuple[Array, ...]:
    """The quick algorithm fails on a rare table of low rank, so the slow one stands by."""
    try:
        return tuple(np.linalg.svd(table, full_matrices=False))
    except np.linalg.LinAlgError:
        return tuple(svd(table, full_matrices=False, lapack_driver="gesvd"))


def left_vectors(table: Array) -> Array:
    """Return orthonormal columns that span the table's, in the order of its singular values."""
    if table.shape[1] <= len(table):
        return thin_svd(table)[0]
    return np.asarray(np.linalg.eigh(table @ table.T)[1][:, ::-1])


def _blocks(split: Split, clusters: Array, centred: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each block's outputs, their values, and its principal directions among the rows."""
    for cluster in range(clusters.max() + 1):
        outputs = np.flatnonzero(clusters == cluster)
        own = centred[:, outputs] if clusters.any() else centred
        vectors = left_vectors(own)
        for first, end in pairwise((0, *split.band_edges, None)):
            if (band := vectors[:, first:end]).size:
                yield outputs, own, band


def _clusters(centred: Array, count: int) -> Array:
    """Group the outputs that vary alike, whatever their sizes, by Ward's method."""
    if count == 1:
        return np.zeros(centred.shape[1], np.int64)
    shapes = (centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)).T
    some = shapes[np.random.default_rng(0).permutation(len(shapes))[:_OUTPUTS_CLUSTERED]]
    labels = fcluster(ward(some), count, "maxclust")
    nearest = (np.vecdot(some, some) / 2 - shapes @ some.T).argmin(axis=1)
    return np.unique(labels[nearest], return_inverse=True)[1]
