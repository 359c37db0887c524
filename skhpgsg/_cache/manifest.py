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


class _Summary(NamedTuple):
    code: bytes
    everything: bytes
    is_setting: bool  # it is not expected to differ between processes


@dataclass
class Differences:
    """Globals, as "module.name", by how they differ."""

    code: list[str] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)  # the file is newer than this process
    settings: list[str] = field(default_factory=list)
    any: bool = False


class Manifest:
    """Hashes of the globals that f uses in the user's importable modules."""

    def __init__(self, f: Any) -> None:
        reach = Reach(f, glance=True)
        self._python, self._written = sys.implementation.cache_tag, reach.written
        self._summaries: dict[tuple[str, str], _Summary] = {}
        places = {
            (node.value.__name__, name)
            for node in reach.namespaces.values()
            if isinstance(node.value, ModuleType)
            for name in node.edges
        }
        for node in reach.nodes:
            if node.code is not None or issubclass(type(node.value), type):
                places.add((str(node.value.__module__), node.value.__qualname__.split(".")[0]))
        for module, name in sorted(places):
            if (summary := _summarise(module, name, self._written)) is not None:
                self._summaries[module, name] = summary

    def compare(self) -> Differences:
        found = Differences()
        if self._python != sys.implementation.cache_tag:  # the bytecode tells nothing then
            return found
        for (module, name), theirs in self._summaries.items():
            if module not in sys.modules:
                continue
            ours = _summarise(module, name, self._written)
            if ours is not None and ours.everything == theirs.everything:
                continue
            found.any = True
            if _was_edited(module):
                found.outdated.append(f"{module}.{name}")
            elif ours is not None and ours.code != theirs.code and theirs.is_setting:
                found.code.append(f"{module}.{name}")
            elif ours is not None and theirs.is_setting:
                found.settings.append(f"{module}.{name}")
        return found


def _summarise(module: str, name: str, written: Collection[str]) -> _Summary | None:
    names = getattr(sys.modules.get(module), "__dict__", {})
    if module in ("__main__", "__mp_main__") or name not in names:
        return None  # a script's definitions travel whole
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
        name not in written and names[name] is not None and (is_definition or is_plain),
    )


def _is_plain(value: Any) -> bool:
    kind = type(value)
    return kind in (list, tuple, dict, set, np.ndarray) or callable(value) or not library_name(kind)


def _was_edited(module: str) -> bool:
    try:
        return os.path.getmtime(sys.modules[module].__file__ or "") > _STARTED
    except (AttributeError, OSError):
        return False
