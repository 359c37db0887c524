"""Whether another process has the same key for the part of f that lies in the user's modules.

A pickle carries the rest of f with it, but only names what a module holds. So a worker runs the
code and reads the globals that it has imported itself.
"""

import sys
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from .bytecode import digest
from .identity import Snapshot
from .reach import LINK, Entry, Node

Place = tuple[str, str]  # a module, and a global or a definition in it
Hashes = tuple[bytes, bytes | None]  # of the data and of the code. None: a tool has rewritten it

_sources_at_import: dict[str, tuple[Any, bytes]] = {}  # with the module's spec, which reload renews


class Differences(NamedTuple):
    names: tuple[str, ...] = ()  # as "module.global"
    key: bytes = b""  # of what this process has in their place
    outdated: tuple[str, ...] = ()  # those of the names whose module came from another source

    def among(self, other: "Differences") -> "Differences":
        names = tuple(name for name in self.names if name in other.names)
        outdated = tuple(name for name in self.outdated if name in names)
        return Differences(names, self.key, outdated) if names else Differences()


class ModuleState(NamedTuple):
    """The parts of a function's key, by place. Its fields are plain data."""

    python: str | None
    parts: dict[Place, set[Hashes]]
    sources: dict[str, bytes]

    @classmethod
    def of(cls, snapshot: Snapshot, without_script: bool = False) -> "ModuleState":
        parts = _Graph(snapshot).hash_places()
        parts = {p: h for p, h in parts.items() if not (without_script and p[0] == "__main__")}
        sources = {module: _hash_source(module) for module in {module for module, _ in parts}}
        return cls(sys.implementation.cache_tag, parts, sources)

    def other_sources(self) -> set[str]:
        """Name the modules that this process imported from another file than the sender has."""
        return {
            module
            for module, source in self.sources.items()
            if module != "__main__" and _source_at_import(module) not in (source, b"") and source
        }

    def compare(self, snapshot: Snapshot) -> Differences:
        """Compare with the snapshot of this process's copy of f."""
        graph, other_sources = _Graph(snapshot), self.other_sources()
        ours, found = graph.hash_places(), {}
        reads_bytecode = self.python == sys.implementation.cache_tag
        for place, theirs in self.parts.items():
            if place not in ours:
                differs = graph.lacks(place)
            elif reads_bytecode and all(code for _, code in ours[place] | theirs):
                differs = not ours[place] <= theirs
            else:
                data = [{data for data, _ in each} for each in (ours[place], theirs)]
                differs = place[0] in other_sources or not data[0] <= data[1]
            if differs:
                found[place] = sorted(map(repr, ours.get(place, ())))
        return Differences(
            tuple(".".join(place) for place in sorted(found)),
            digest(repr(sorted(found.items()))) if found else b"",
            tuple(".".join(place) for place in sorted(found) if place[0] in other_sources),
        )


class _Graph:
    """A snapshot's entries, to be hashed from any start and whatever way first led to them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._entries, self._reach = snapshot.entries, snapshot.reach
        self._children: dict[bytes, list[tuple[str, bytes]]] = {}
        self._modules: dict[bytes, str] = {}
        for address, entry in self._entries.items():
            if entry.node is None or entry.node.namespace is None:
                is_link = entry.node is None and entry.label.startswith(LINK)
                target = entry.label.removeprefix(LINK) if is_link else address
                if address and target in self._entries:
                    self._children.setdefault(entry.parent, []).append((entry.name, target))
            elif _is_a_modules(entry.node.namespace):
                self._modules[address] = _module_name(entry.node.namespace)

    def hash_places(self) -> dict[Place, set[Hashes]]:
        starts = [
            ((module, name), target)
            for address, module in self._modules.items()
            for name, target in self._children.get(address, ())
            if name.isidentifier()
        ]
        for address, entry in self._entries.items():
            if entry.node is not None and (place := _definition(entry.node)) is not None:
                starts.append((place, address))
        places: dict[Place, set[Hashes]] = {}
        hashes = {address: self._hash_from(address) for address in {a for _, a in starts}}
        for place, address in starts:
            places.setdefault(place, set()).add(hashes[address])
        return places

    def lacks(self, place: Place) -> bool:
        """Whether f looks for a global in a module that does not have it."""
        module, name = place
        is_sought = module in self._modules.values() and name in self._reach.read
        return is_sought and name not in vars(sys.modules.get(module, sys))

    def _hash_from(self, start: bytes) -> Hashes:
        numbers, waiting = {start: 0}, deque([start])
        data: list[bytes | str] = []
        codes = []
        while waiting:
            entry: Entry = self._entries[address := waiting.popleft()]
            if entry.node is not None and entry.node.code is not None:
                codes.append(entry.node.code)
            else:
                data.append(entry.label)
            for name, target in sorted(self._children.get(address, ())):
                is_implicit = name.startswith("(") and target in self._modules
                if address in self._modules or is_implicit or name.startswith("@"):
                    continue  # a module's globals are places of their own
                if target not in numbers:
                    numbers[target] = len(numbers)
                    waiting.append(target)
                data.append(f"{numbers[address]} {name} {numbers[target]}")
        is_rewritten = any(code.is_instrumented for code in codes)
        return digest(*data), None if is_rewritten else digest(*(c.anonymous for c in codes))


def _definition(node: Node) -> Place | None:
    """Return where a module defines a function or a class, unless this one is only a copy."""
    if node.code is not None:
        names, name = node.value.__globals__, node.value.__code__.co_qualname
        return (_module_name(names), name) if _is_a_modules(names) and "<" not in name else None
    if issubclass(type(node.value), type):
        found: Any = sys.modules.get(node.value.__module__)
        module = _module_name(getattr(found, "__dict__", {}))
        for part in node.value.__qualname__.split("."):
            found = getattr(found, part, None)
        return (module, node.value.__qualname__) if found is node.value else None
    return None


def _is_a_modules(names: dict[str, Any]) -> bool:
    """Tell a module's globals from those of generated code, or of a function sent by value."""
    if names.get("__name__") == "__mp_main__":  # spawn registers only a copy of a script's globals
        return True
    return getattr(sys.modules.get(_module_name(names)), "__dict__", None) is names


def _module_name(names: dict[str, Any]) -> str:
    return str(names.get("__name__")).replace("__mp_main__", "__main__")


def _hash_source(module: str) -> bytes:
    try:
        return digest(Path(sys.modules[module].__file__ or "").read_bytes().replace(b"\r", b""))
    except (AttributeError, KeyError, OSError):
        return b""


def _source_at_import(module: str) -> bytes:
    """Return the hash that the file had when this version of the module was first met."""
    if module not in sys.modules:
        return b""
    spec = getattr(sys.modules[module], "__spec__", None)
    if module not in _sources_at_import or _sources_at_import[module][0] is not spec:
        _sources_at_import[module] = spec, _hash_source(module)
    return _sources_at_import[module][1]


def edited_since_import(names: tuple[str, ...]) -> tuple[str, ...]:
    """Select those of the outdated names whose module lags behind its own file."""
    edited = [m for m in list(_sources_at_import) if _source_at_import(m) != _hash_source(m)]
    return tuple(name for name in names if any(name.startswith(f"{m}.") for m in edited))
