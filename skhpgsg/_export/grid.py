"""The data of a sparse grid: its trie, rearranged as the chains of forks of `kernels/grid.c`."""

import numpy as np

from .._core.jit import Array
from .._grid.interpolant import Interpolant
from .._grid.trie import AXIS, INVERSES, START, STOP, Trie
from .boxes import write_box
from .source import Record, Source

_CHAINS = 64  # followed in turns: more hide the memory's latency better, and need more stack
_BLANK = -1
_WHOLE_AXIS = -1.0, np.inf

Support = tuple[float, float]


def write_grid(source: Source, grid: Interpolant) -> Record:
    trie = grid._trie
    forks = _Forks(trie)
    # Functions of one axis, degree and level have disjoint supports.
    keys = np.column_stack([trie.kinds, trie.shapes[:, INVERSES]])
    slots = np.append(1 + np.unique(keys, axis=0, return_inverse=True)[1], 0)
    rows, nodes = np.array(forks.rows), np.array(forks.nodes)
    source.reserve(MAX_DEPTH=grid.factors.shape[1], MAX_SLOTS=1 + slots.max(), CHAINS=_CHAINS)
    return source.function(
        "Grid",
        box=write_box(source, grid.box),
        n_outputs=grid.n_outputs,
        n_functions=len(trie.kinds),
        n_columns=trie.shapes.shape[1],
        root=forks.root,
        kinds=np.column_stack([trie.kinds, _next_beyond(trie)]),
        slots=slots,
        shapes=trie.shapes,
        nodes=np.insert(nodes, 1, slots[nodes[:, 0]], axis=1),
        owners=forks.owners,
        weights=np.where(rows[:, None] == _BLANK, 0, trie.weights[rows]),
    )


def _next_beyond(trie: Trie) -> Array:
    """The functions come axis by axis, and those of an axis by the start of their supports."""
    axes, beyond = trie.kinds[:, AXIS], np.empty(len(trie.kinds), np.int64)
    for axis in np.unique(axes):
        own = np.flatnonzero(axes == axis)
        beyond[own] = own[0] + np.searchsorted(trie.shapes[own, START], trie.shapes[own, STOP])
    return beyond


class _Forks:
    """A trie's node is followed by those that extend it, and then by those inside its support."""

    def __init__(self, trie: Trie) -> None:
        self._functions, self._depths, self._skips = trie.nodes.T.tolist()
        self._axes = trie.kinds[:, AXIS].tolist()
        self._supports = list(map(tuple, trie.shapes[:, [START, STOP]].tolist()))
        self.rows = [0, _BLANK]  # by node of a fork, that of the trie
        self.nodes = [(len(self._axes), 0, 0)] * 2
        self.owners = [0]
        self._unlinked: list[int] = []
        self.root = self._add_chain(1, len(self._depths), _WHOLE_AXIS, owner=0, then=0)
        while self._unlinked:
            self._link(self._unlinked.pop())

    def _add_chain(self, row: int, end: int, within: Support, owner: int, then: int) -> int:
        """Add forks for a range's outermost rows, which lead on to `then`. Return the first."""
        first = len(self.owners) if row < end else then
        while row < end:
            other = self._skips[row]
            is_pair = other < end and self._halve(row, other, within)
            pair = (row, other) if is_pair else (_BLANK, row)
            row = self._skips[pair[1]]
            self.owners.append(owner)
            for each in pair:
                function = len(self._axes) if each == _BLANK else self._functions[each]
                self._unlinked += [] if each == _BLANK else [len(self.rows)]
                self.rows.append(each)
                self.nodes.append((function, len(self.owners) if row < end else then, 0))
        return first

    def _halve(self, row: int, other: int, within: Support) -> bool:
        """Say whether a point of `within` lies in the support of just one of two rows."""
        left, right = self._functions[row], self._functions[other]
        (start, middle), rest = self._supports[left], self._supports[right]
        is_cover = start == within[0] and rest == (middle, within[1])
        return is_cover and self._axes[left] == self._axes[right]

    def _link(self, node: int) -> None:
        row, (function, then, _) = self.rows[node], self.nodes[node]
        inner, end = row + 1, self._skips[row]
        while inner < end and self._depths[inner] > self._depths[row]:
            inner = self._skips[inner]
        then = self._add_chain(inner, end, self._supports[function], self.owners[node // 2], then)
        self.nodes[node] = function, then, self._add_chain(row + 1, inner, _WHOLE_AXIS, node, 0)
