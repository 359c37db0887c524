"""The automatic name of a function: a hash of its code and its data, less what it changes itself.

Stored caches depend on these names. A change to what is hashed must keep the old name computable,
as `Snapshot.legacy_name` does.
"""

import functools
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .bytecode import Code, digest, read_code
from .changes import Author, find_changes, record_changes, reference_to, set_back
from .contents import IntegerLabel, RealLabel
from .format1 import TooTangled, function_key
from .reach import FULL, LINK, MAX_OBJECTS, Effort, Entries, Entry, Reach

_LOOK_UP_BY_TEXT = {"eval", "exec", "globals"}


def blind_spots(f: Any) -> list[str]:
    """Describe what f uses, and its automatic name is known to miss."""
    reach = Reach.within_limit(f)
    kinds = sorted({_full_name(type(node.value)) for node in reach.nodes if node.is_unreadable})
    calls = {name for node in reach.nodes if node.code for name in node.code.globals}
    return [
        *(f"a {kind} that f uses" for kind in kinds),
        *(f"what f looks up with {name}()" for name in sorted(calls & _LOOK_UP_BY_TEXT)),
        *[f"all of the over {MAX_OBJECTS:,} objects that f reaches"] * bool(reach.width),
    ]


class Snapshot:
    """A function as it is now, but with the traces of its own calls undone.

    Only with the full `effort` is its name a key. `author` overrides whose traces are its own.
    """

    def __init__(self, f: Any, effort: Effort = FULL, author: Author | None = None) -> None:
        self._f, self._effort = f, effort
        self.reach, self._found = self._read()
        code = getattr(_entry_point(f), "__code__", None)  # counts even in an installed package
        self._code = read_code(code) if inspect.iscode(code) else Code()
        originals = {a: change.original for a, change in find_changes(self._found).items()}
        self._original = set_back(self._found, originals)
        self.author = author or Author(
            _hash(self._code.digest, self._original, (RealLabel,)),
            _hash(self._code.digest, self._original, (RealLabel, IntegerLabel)),
            reference_to(f.__self__ if inspect.ismethod(f) else f),
        )
        self.entries = self._undo_own_changes(self._found)
        self.name = _hash(self._code.digest, self.entries).hex()

    def legacy_name(self) -> str:
        """Return the name that release 0.2 gave to f."""
        entries = Reach(self._f, legacy=True).entries()
        return _hash(self._code.verbatim, self._undo_own_changes(entries)).hex()

    def hash_data(self) -> str:
        """Return a hash that outlives an edit to the body of a function, but no other argument."""
        parts = [
            digest(name, node.value.__qualname__ if node and node.code else label)
            for label, _, node, name in self.entries.values()
            if not label.startswith(LINK)
        ]
        return digest(*sorted(parts)).hex()

    def note_changes(self) -> None:
        """Put down to f whatever has changed since the snapshot was taken."""
        reach, found = self._read()
        if reach.width == self.reach.width:
            record_changes(self._found, found, self._original, self.entries, self.author)

    def _read(self) -> tuple[Reach, Entries]:
        reach = Reach.within_limit(self._f, self._effort)
        entries = reach.entries()
        if reach.width and self._effort.reads_files:  # format 1 reads all that is bound to f
            with suppress(TooTangled, RecursionError):
                entries[digest("bound")] = Entry(digest(function_key(self._f)), b"", None)
        return reach, entries

    def _undo_own_changes(self, entries: Entries) -> Entries:
        """What another function left is an input to f, unless it is a tally that f adds to."""
        earlier = {
            address: change.before
            for address, change in find_changes(entries).items()
            if change.author.is_like(self.author) or change.variable in self.reach.accumulated
        }
        return set_back(entries, earlier)


def _hash(code: bytes, entries: Entries, without: tuple[type, ...] = ()) -> bytes:
    labels = ((address, entries[address].label) for address in sorted(entries))
    return digest(code, *(a if isinstance(label, without) else a + label for a, label in labels))


class Watch:
    """Gives one name to the fits that call f at the same time, and notes what they changed."""

    def __init__(self) -> None:
        self._lock, self._n_users = threading.RLock(), 0

    def snapshot(self, f: Any) -> Snapshot:
        with self._lock:
            return self._snapshot if self._n_users else Snapshot(f)

    @contextmanager
    def calls(self, f: Any) -> Iterator[Snapshot]:
        with self._lock:
            if not self._n_users:
                self._snapshot: Snapshot = Snapshot(f)
            self._n_users += 1
        try:
            yield self._snapshot
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    vars(self).pop("_snapshot").note_changes()


def _without_partials(f: Any) -> Any:
    while isinstance(f, functools.partial):
        f = f.func
    return f


def _entry_point(f: Any) -> Any:
    f = _without_partials(f)
    return f if inspect.isroutine(f) else type(f).__call__


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def title(f: Any) -> str:
    """Return what the user calls f."""
    f = _without_partials(f)
    name = getattr(f, "__qualname__", None) or getattr(f, "__name__", None)
    return name if isinstance(name, str) else type(f).__qualname__


def code_key(f: Any) -> str:
    """A loose key, of f's own code alone. Dumps hold it, so it stays as format 1 made it."""
    f = _without_partials(f)
    code = getattr(f, "__code__", None)
    return function_key(_full_name(type(f)) if code is None else (code.co_name, code))
