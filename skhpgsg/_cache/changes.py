"""What the calls of cached functions have changed in this process, so that a key can undo it."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from .reach import Entries, Entry


class Author(NamedTuple):
    """Whose calls made a change. Its hashes are of the function before any call."""

    without_reals: bytes
    without_numbers: bytes
    reference: Callable[[], Any]

    def is_like(self, other: "Author") -> bool:
        """Whether both are one function but for its parameters, and so change the same places.

        A text or an integer that is bound to a function may choose the place, as an index does.
        """
        return self.without_reals == other.without_reals or (
            self.without_numbers == other.without_numbers and self.reference() is other.reference()
        )


class Change(NamedTuple):
    """Of one place. None means that there was no such place."""

    original: Entry | None  # before the calls of any function
    before: Entry | None  # as it counted in the author's key
    after: bytes | None
    variable: str  # of the object, in which the place lies
    author: Author


# By the address and id of the object that was changed, and then by the address of the place.
_changes: dict[tuple[bytes, int], tuple[Callable[[], Any], dict[bytes, Change]]] = {}
_lock = threading.Lock()


def record_changes(
    old: Entries, new: Entries, original: Entries, counted: Entries, author: Author
) -> None:
    """Put the differences between `old` and `new` down to an author."""
    both, owners, variables = old | new, {b"": b""}, {b"": ""}
    for address, entry in both.items():  # parents come first
        stayed = address in old and address in new and _is_same(old[address], new[address])
        owners[address] = address if stayed else owners.get(entry.parent, b"")
        is_direct = owners[address] == entry.parent
        variables[address] = entry.name if is_direct else variables.get(entry.parent, "")
    with _lock:
        for address in both:
            if (after := _label(new, address)) != _label(old, address):
                owner = _value(new[owners[address]])
                key = owners[address], id(owner)
                if key not in _changes or _changes[key][0]() is not owner:
                    _changes[key] = reference_to(owner), {}
                earlier = (_detached(each.get(address)) for each in (original, counted))
                change = Change(next(earlier), next(earlier), after, variables[address], author)
                _changes[key][1][address] = change


def find_changes(entries: Entries) -> dict[bytes, Change]:
    """Return the changes to those places that are still as a call left them."""
    found: dict[bytes, Change] = {}
    with _lock:
        for key, (reference, changes) in list(_changes.items()):
            if (owner := reference()) is None:
                del _changes[key]
            elif key[0] in entries and _value(entries[key[0]]) is owner:
                found |= {a: c for a, c in changes.items() if c.after == _label(entries, a)}
    return found


def set_back(entries: Entries, earlier: dict[bytes, Entry | None]) -> Entries:
    restored = dict(entries)
    for address, entry in earlier.items():
        if entry is None:
            restored.pop(address, None)
        elif address in entries or entry.parent in restored:
            restored[address] = entry
    return restored


def reference_to(value: Any) -> Callable[[], Any]:
    return weakref.ref(value) if type(value).__weakrefoffset__ else lambda: value


def _label(entries: Entries, address: bytes) -> bytes | None:
    return entries[address].label if address in entries else None


def _detached(entry: Entry | None) -> Entry | None:
    return entry and entry._replace(node=None)  # which would keep the user's objects alive


def _value(entry: Entry) -> Any:
    return entry.node and entry.node.value


def _is_same(old: Entry, new: Entry) -> bool:
    """Whether both hold one object, of a kind that can be remembered without keeping it alive."""
    return _value(old) is _value(new) and bool(type(_value(old)).__weakrefoffset__)
