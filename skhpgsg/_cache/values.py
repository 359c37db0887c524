"""The values of one function in a store."""

from collections.abc import Callable, Sequence

import numpy as np

from .._core.jit import Array
from .._core.ledger import Labels, row_keys
from .._core.warn import warn
from .bytecode import digest
from .store import Identity, Namesake, Store, Stored


class StoredValues:
    """A view of a store. `select` says how the function is called, and must come first.

    `format_1_key` and `legacy_name` lead to the values that releases 0.1 and 0.2 stored.
    """

    def __init__(
        self,
        store: Store,
        identity: Identity,
        format_1_key: Callable[[], bytes | None],
        legacy_name: Callable[[], str] | None,
        checks_as: str | None,
    ) -> None:
        self._store, self._format_1_key, self._legacy_name = store, format_1_key, legacy_name
        self.identity, self.path = identity, store.path
        self.checks_as = checks_as  # tells functions of one key apart. None: make no check
        self.checks_once = False  # in this process, and not once for each use
        self.takes_batches, self.is_new = False, True
        self._columns: slice | Array = slice(None)
        self._inputs: list[str] = []  # what the key holds about them
        self._namesakes: dict[Namesake, set[bytes]] = {}  # with the values that they share with f

    def select(self, input_names: Sequence[str], by_name: bool) -> None:
        """Find the values, under an earlier release's key if need be.

        A function that is called by name does not care for the order of its inputs.
        """
        self._columns = np.argsort(input_names) if input_names and by_name else slice(None)
        names = np.array(input_names)[self._columns].tolist()
        self._inputs = [repr(by_name), *names] if names else []
        store, f = self._store, self._named(self.identity.name)
        self.identity, legacy_title = f, f.title.rpartition(" ")[0]
        if not store.habits(f.key) and self._legacy_name and store.has_title(legacy_title):
            store.inherit(f, self._named(self._legacy_name()).key)
        may_be_old = not by_name and not store.habits(f.key) and store.has_old_keys()
        if may_be_old and (old_key := self._format_1_key()):
            store.inherit(f, old_key)
        habits = store.habits(f.key)
        self.takes_batches, self.is_new = bool(habits and habits[0]), habits is None

    def look_for_namesakes(self) -> None:
        """Say so if f is about to pay again for values that it has under another key.

        With the same data, that is likely. With other data it may be a sweep, so values must tell.
        """
        namesakes = self._store.namesakes(self.identity) if self.is_new else []
        if namesakes and self.identity.automatic and namesakes[0].title == self.identity.title:
            self._point_to(namesakes[0], "its code or the version of Python has changed")
        else:
            self._namesakes = {namesake: set() for namesake in namesakes}

    def first_labels(self) -> Labels | None:
        habits = self._store.habits(self.identity.key)
        return None if habits is None else habits[1]

    def look_up(self, points: Array) -> dict[int, Stored]:
        return self._store.look_up(self.identity.key, points[:, self._columns])

    def save(
        self,
        points: Array,
        values: Array,
        labels: Labels | None,
        vectorized: bool | None,
        variant: bytes = b"",
    ) -> None:
        """Store values. Those of a `variant` of f go under a name of their own."""
        if not len(points):
            return
        points, f = points[:, self._columns], self.identity
        if variant:
            f = self._named(self.name_of(variant))._replace(title=f"worker's {f.title}")
        self._store.save(f, points, values, labels, vectorized)
        if not variant:
            self._compare_with_namesakes(points, values)

    def note_exception(self, point: Array) -> None:
        """Keep the point apart from the values, since f may work there next time."""
        self._note(self._raising, point[None])

    def note_mended(self, points: Array, visited: Array) -> None:
        """Keep those at which f worked after all, when a fit had `visited` just these points."""
        if len(points):
            self._note(self._mending(visited), points)

    def mended_after(self, visited: Array) -> Array:
        return self._noted(self._mending(visited), visited.shape[1])

    def name_of(self, variant: bytes) -> str:
        return digest(self.identity.name, variant).hex()

    def widths(self) -> list[int]:
        """Return the numbers of inputs that the stored points have."""
        return self._store.widths(self.identity.key)

    def has_other_inputs(self) -> bool:
        """Say whether the file holds values of this function under other names of its inputs."""
        return self._store.has_name(self.identity)

    def points(self, n_inputs: int, limit: int | None = None) -> Array:
        return self._in_own_order(self._store.points(self.identity.key, n_inputs, limit))

    def raised_points(self, n_inputs: int) -> Array:
        return self._noted(self._raising, n_inputs)

    @property
    def _raising(self) -> Identity:
        return self._beside("exceptions", b"raised")

    def _mending(self, visited: Array) -> Identity:
        keys = b"".join(sorted(row_keys(visited[:, self._columns])))
        return self._beside("retries", b"mended" + digest(keys))

    def _beside(self, kind: str, variant: bytes) -> Identity:
        """Return the identity under which points of that kind are kept apart from the values."""
        f = self._named(self.name_of(variant))
        return f._replace(title=f"{kind} of {f.title}")

    def _note(self, under: Identity, points: Array) -> None:
        blanks = np.full((len(points), 1), np.nan)
        self._store.save(under, points[:, self._columns], blanks, None, None)

    def _noted(self, under: Identity, n_inputs: int) -> Array:
        return self._in_own_order(self._store.points(under.key, n_inputs, None))

    def _in_own_order(self, stored: Array) -> Array:
        points = np.empty_like(stored)
        points[:, self._columns] = stored
        return points

    def _named(self, name: str) -> Identity:
        key = digest(name, self.identity.version)
        key = digest(key, *self._inputs) if self._inputs else key
        return self.identity._replace(key=key, name=name)

    def _compare_with_namesakes(self, points: Array, values: Array) -> None:
        for namesake, shared in list(self._namesakes.items()):
            found = self._store.look_up(namesake.key, points).items()
            if not all(np.array_equal(old, values[row], equal_nan=True) for row, (old, _) in found):
                del self._namesakes[namesake]
                continue
            shared.update(old.tobytes() for _, (old, _) in found)
        # The first points lie on the axes, where a parameter may have no effect.
        for namesake, shared in self._namesakes.items():
            if len(shared) > 2 * points.shape[1] + 2:
                self._namesakes = {}
                self._point_to(namesake, f"{len(shared)} of them agree with those of f so far")
                return

    def _point_to(self, namesake: Namesake, reason: str) -> None:
        warn(
            f"The cache file {self.path} holds {self._store.count(namesake.key)} value(s) of a "
            f"function {namesake.title.partition(' ')[0]} under another key: {reason}. So f is "
            f"called afresh. If all its values are the same, pass name={namesake.name!r} to use "
            "those, and give no other function that name. If not, a new version= spares you this "
            "warning."
        )
