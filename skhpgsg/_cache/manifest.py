"""Whether another process has the user's modules as this one has them.

A pickle only names what a module defines, so a worker runs the version that it imported.
"""

import os
import sys
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .bytecode import digest
from .origins import library_name
from .reach import Reach

_STARTED = time.time()
_imported_after: dict[str, float] = {}  # for other modules, only the start is known


class _Summary(NamedTuple):
    code: bytes
    everything: bytes
    is_setting: bool  # it is not expected to differ between processes


@dataclass
class Differences:
    """Globals, as "module.name", by how they differ."""

    code: list[str] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)  # the file has changed since its import
    settings: list[str] = field(default_factory=list)
    any: bool = False


class Manifest(NamedTuple):
    """Hashes of the globals that f uses in the user's modules. Its fields are plain data."""

    python: str | None
    written: set[str]
    summaries: dict[tuple[str, str], tuple[bytes, bytes, bool]]  # by module and name

    @classmethod
    def of(cls, f: Any) -> "Manifest":
        reach = Reach(f, glance=True)
        places = {
            (node.value.__name__, name)
            for node in reach.namespaces.values()
            if isinstance(node.value, ModuleType)
            for name in node.edges
        }
        for node in reach.nodes:
            if node.code is not None or issubclass(type(node.value), type):
                places.add((str(node.value.__module__), node.value.__qualname__.split(".")[0]))
        summaries = {place: _summarise(*place, reach.written) for place in sorted(places)}
        plain = {place: each[:] for place, each in summaries.items() if each is not None}
        return cls(sys.implementation.cache_tag, reach.written, plain)

    def expect_imports(self) -> None:
        """Note the modules that are about to be read from their files."""
        for module, _ in self.summaries:
            if module not in sys.modules:
                _imported_after[module] = time.time()

    def compare(self) -> Differences:
        found = Differences()
        if self.python != sys.implementation.cache_tag:  # the bytecode tells nothing then
            return Differences(any=True)
        for (module, name), (code, everything, is_setting) in self.summaries.items():
            # A worker gets a script's definitions whole, whatever its own main module holds.
            is_script = module in ("__main__", "__mp_main__")
            ours = _summarise(module, name, self.written)
            if module not in sys.modules or (ours.everything == everything if ours else is_script):
                continue
            found.any = True
            if is_script or name in self.written:
                continue
            if _was_edited(module):
                found.outdated.append(f"{module}.{name}")
            elif ours is not None and is_setting:
                (found.settings if ours.code == code else found.code).append(f"{module}.{name}")
        return found


def _summarise(module: str, name: str, written: Collection[str]) -> _Summary | None:
    names = getattr(sys.modules.get(module), "__dict__", {})
    if name not in names:
        return None
    reach = Reach(names[name], follow_globals=False, glance=True)
    codes = [node.code for node in reach.nodes if node.code is not None]
    if not reach.is_complete or any(code.is_instrumented for code in codes):
        return None
    entries = reach.entries(ignored=written)
    is_definition = callable(names[name]) and bool(codes)
    is_plain = all(_is_plain(node.value) for node in reach.nodes)
    return _Summary(
        digest(*sorted({code.digest for code in codes})) if is_definition else b"",
        digest(*(address + entry.label for address, entry in entries.items())),
        names[name] is not None and (is_definition or is_plain),
    )


def _is_plain(value: Any) -> bool:
    kind = type(value)
    return kind in (list, tuple, dict, set, np.ndarray) or callable(value) or not library_name(kind)


def _was_edited(module: str) -> bool:
    try:
        changed = os.path.getmtime(sys.modules[module].__file__ or "")
        return changed > _imported_after.get(module, _STARTED)
    except (AttributeError, OSError):
        return False
