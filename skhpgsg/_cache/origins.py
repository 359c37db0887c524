"""Tell the user's own code from installed libraries."""

import functools
import importlib.util
import sys
import sysconfig
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_LIBRARY_ROOTS = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])


@functools.cache
def _is_own_file(file: str) -> bool:
    path = Path(file)
    return not (
        file.startswith("<frozen")
        or {"site-packages", "dist-packages"} & set(path.parts)
        or any(map(path.is_relative_to, _LIBRARY_ROOTS))
    )


def is_own_module(module: ModuleType | None) -> bool:
    names = vars(module) if module is not None else {}
    if names.get("__name__") == "__main__":  # in a worker, this stands for the user's script
        return True
    file = names.get("__file__") or next(iter(names.get("__path__", ())), None)
    if file is not None:
        return _is_own_file(file)
    origin = getattr(names.get("__spec__"), "origin", None)
    package = str(names.get("__name__")).rpartition(".")[0]
    return origin not in ("built-in", "frozen") and (
        not package or is_own_module(sys.modules.get(package))
    )


def is_own_function(f: FunctionType, legacy: bool = False) -> bool:
    # From Python 3.13 on, the prompt's main module names a file of the standard library.
    if not legacy and f.__globals__.get("__name__") == "__main__":
        return True
    return _is_own_file(f.__globals__.get("__file__") or f.__code__.co_filename)


def library_name(definition: type | FunctionType) -> str | None:
    """Return the name under which a library offers a class or a function, if one does."""
    name = f"{definition.__module__}.{definition.__qualname__}"
    if isinstance(definition, type) and not definition.__flags__ & 1 << 9:  # written in C
        return name
    found: Any = sys.modules.get(definition.__module__)
    if is_own_module(found):
        return None
    for part in definition.__qualname__.split("."):
        found = getattr(found, part, None)
    return name if getattr(found, "__func__", found) is definition else None


def import_own(
    name: str, level: int, members: tuple[str, ...], namespace: dict[str, Any]
) -> ModuleType | None:
    """Do what an import inside a function will do, unless it is of a library or fails."""
    try:
        if not level:
            package = name.partition(".")[0]
            if package in sys.modules:
                is_own = is_own_module(sys.modules[package])
            elif (spec := importlib.util.find_spec(package)) is None:
                return None
            else:
                file = spec.origin or next(iter(spec.submodule_search_locations or ()))
                is_own = file not in ("built-in", "frozen") and _is_own_file(file)
            if not is_own:
                return None
        return __import__(name, namespace, None, members, level)
    except (Exception, SystemExit):
        return None
