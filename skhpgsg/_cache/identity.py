"""The automatic name of a function: a hash of its code and its data, less what it changes itself.

Stored caches depend on these names: a change to what is hashed needs a new cache format.
"""

import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .bytecode import digest, read_code
from .format1 import function_key
from .reach import MAX_OBJECTS, Entry, Reach


class _Change(NamedTuple):
    before: bytes | None  # None: there was no such place
    after: bytes | None
    parent: bytes
    variable: str  # of the object, in which the place lies
    author: bytes


# What calls have done in this process, by the address and id of the object that they did it to.
_changes: dict[tuple[bytes, int], tuple[Callable[[], Any], dict[bytes, _Change]]] = {}
_lock = threading.Lock()


def _reach_all(f: Any) -> Reach:
    if not (reach := Reach(f)).is_complete:
        raise ValueError(
            f"f reaches more than {MAX_OBJECTS:,} objects, too many for an automatic key. Give "
            "CachedFunction a name=."
        )
    return reach


def unreadable(f: Any) -> list[str]:
    """Name the types of the objects whose contents are missing from the automatic name."""
    return sorted({_full_name(type(n.value)) for n in _reach_all(f).nodes if n.is_unreadable})


class Snapshot:
    """A function as it is now, but with the traces of its own calls undone."""

    def __init__(self, f: Any) -> None:
        self._f, reach = f, _reach_all(f)
        self._entries = reach.entries()
        code = getattr(_entry_point(f), "__code__", None)  # counts even in an installed package
        self._author = read_code(code).digest if inspect.iscode(code) else b""
        self._labels = _undo_changes(self._entries, self._author, reach.written)
        self.name = digest(
            self._author,
            *(address + self._labels[address] for address in sorted(self._labels)),
        ).hex()

    def note_changes(self) -> None:
        """Put down to f whatever has changed since the snapshot was taken."""
        old, reach = self._entries, Reach(self._f)
        if not reach.is_complete:
            return
        new, owners, variables = reach.entries(), {b"": b""}, {b"": ""}
        both = old | new
        for address, entry in both.items():  # parents come first
            stayed = address in old and address in new and _is_same(old[address], new[address])
            owners[address] = address if stayed else owners.get(entry.parent, b"")
            is_direct = owners[address] == entry.parent
            variables[address] = entry.name if is_direct else variables.get(entry.parent, "")
        with _lock:
            for address, entry in both.items():
                after = new[address].label if address in new else None
                if after != (old[address].label if address in old else None):
                    owner = _value(new[owners[address]])
                    key = owners[address], id(owner)
                    if key not in _changes or _changes[key][0]() is not owner:
                        _changes[key] = _reference(owner), {}
                    _changes[key][1][address] = _Change(
                        self._labels.get(address),
                        after,
                        entry.parent,
                        variables[address],
                        self._author,
                    )


class Watch:
    """Gives one name to the fits that call f at the same time, and notes what they changed."""

    def __init__(self) -> None:
        self._lock, self._n_users = threading.RLock(), 0

    def name(self, f: Any) -> str:
        with self._lock:
            return (self._snapshot if self._n_users else Snapshot(f)).name

    @contextmanager
    def calls(self, f: Any) -> Iterator[str]:
        with self._lock:
            if not self._n_users:
                self._snapshot: Snapshot = Snapshot(f)
            self._n_users += 1
        try:
            yield self._snapshot.name
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    vars(self).pop("_snapshot").note_changes()


def _undo_changes(
    entries: dict[bytes, Entry], author: bytes, written: set[str]
) -> dict[bytes, bytes]:
    """Return the labels by address, with each place that is as f left it set back.

    What another function left is an input to f, unless f writes to that variable too.
    """
    labels = {address: entry.label for address, entry in entries.items()}
    with _lock:
        for key, (reference, changes) in list(_changes.items()):
            if (owner := reference()) is None:
                del _changes[key]
            elif key[0] in entries and _value(entries[key[0]]) is owner:
                for address, (before, after, parent, variable, changer) in changes.items():
                    if changer != author and variable not in written:
                        continue
                    if after != (entries[address].label if address in entries else None):
                        continue
                    if before is None:
                        labels.pop(address, None)
                    elif after is not None or parent in labels:
                        labels[address] = before
    return labels


def _value(entry: Entry) -> Any:
    return entry.node and entry.node.value


def _is_same(old: Entry, new: Entry) -> bool:
    """Whether both hold one object, of a kind that can be remembered without keeping it alive."""
    return _value(old) is _value(new) and bool(type(_value(old)).__weakrefoffset__)


def _reference(value: Any) -> Callable[[], Any]:
    return weakref.ref(value) if type(value).__weakrefoffset__ else lambda: value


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
