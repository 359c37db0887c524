"""The values of one function in a store."""

from collections.abc import Callable, Sequence

import numpy as np

from .._core.jit import Array
from .._core.ledger import Labels
from .._core.warn import warn
from .bytecode import digest
from .store import Identity, Store, Stored

_CANDIDATES = 2000  # stored points among which one is chosen for a check


class Shelf:
    """A view of a store. `select` says how the function is called, and must come first."""

    def __init__(
        self,
        store: Store,
        identity: Identity,
        old_key: Callable[[], bytes | None],
        checks_as: str | None,
    ) -> None:
        self._store, self._old_key, self._plain_key = store, old_key, identity.key
        self.identity, self.path = identity, store.path
        self.checks_as = checks_as  # one check serves all with this text. None: make no check
        self.takes_batches, self.is_new = False, True
        self._columns: slice | Array = slice(None)

    def select(self, input_names: Sequence[str], by_name: bool) -> None:
        """Find the values, from format 1 if need be, and say so if f is about to lose some.

        A function that is called by name does not care for the order of its inputs.
        """
        if input_names:
            self._columns = np.argsort(input_names) if by_name else slice(None)
            names = np.array(input_names)[self._columns].tolist()
            key = digest(self._plain_key, repr(by_name), *names)
            self.identity = self.identity._replace(key=key)
        store, f = self._store, self.identity
        is_new = store.habits(f.key) is None
        if is_new and not by_name and store.has_old_keys() and (old_key := self._old_key()):
            store.inherit(f, old_key)
        if (habits := store.habits(f.key)) is not None:
            self.takes_batches, self.is_new = habits[0], False
        elif (namesake := store.namesake(f)) is not None:
            name, count = namesake
            warn(
                f"The cache file {self.path} holds {count} value(s) of a function {f.title} under "
                "another key: its code, the data that it reads, its name= or the version of Python "
                "has changed. So f is called afresh. If its values are the same, pass "
                f"name={name!r} to use those; if not, a new version= spares you this warning."
            )

    def first_labels(self) -> Labels | None:
        habits = self._store.habits(self.identity.key)
        return None if habits is None else habits[1]

    def look_up(self, points: Array) -> dict[int, Stored]:
        return self._store.look_up(self.identity.key, points[:, self._columns])

    def save(
        self, points: Array, values: Array, labels: Labels | None, vectorized: bool | None
    ) -> None:
        if len(points):
            self._store.save(self.identity, points[:, self._columns], values, labels, vectorized)

    def some_points(self, n_inputs: int) -> Array:
        stored = self._store.some_points(self.identity.key, n_inputs, _CANDIDATES)
        points = np.empty_like(stored)
        points[:, self._columns] = stored
        return points
