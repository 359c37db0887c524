"""The data of a sparse grid."""

from .._grid.interpolant import Interpolant
from .boxes import write_box
from .source import Record, Source


def write_grid(source: Source, grid: Interpolant) -> Record:
    trie = grid._trie
    source.reserve(MAX_DEPTH=grid.factors.shape[1])
    return source.function(
        "Grid",
        box=write_box(source, grid.box),
        n_nodes=len(trie.nodes),
        n_outputs=grid.n_outputs,
        n_columns=trie.shapes.shape[1],
        nodes=trie.nodes,
        kinds=trie.kinds,
        shapes=trie.shapes,
        weights=trie.weights,
    )
