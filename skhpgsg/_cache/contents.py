"""What one object consists of, as far as the values of f can depend on it."""

import argparse
import copyreg
import ctypes
import functools
import gc
import io
import os
import random
import types
import weakref
from collections.abc import Iterable, MappingView
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .bytecode import Code, digest, read_code
from .origins import is_own_function, is_own_module, library_name

SCALARS = {type(None), bool, int, float, complex, str, bytes}
# Locks, files, logs and connections hold no parameter, and differ from process to process.
_PLUMBING = {
    *("_thread", "threading", "multiprocessing", "concurrent", "queue", "_queue", "distributed"),
    *("_io", "tempfile", "socket", "sqlite3", "logging", "tqdm", "_abc"),
}
_AMBIENT = (os.environ, vars(random)["_inst"], vars(np.random.mtrand)["_rand"])
_FRESH_ENTROPY = 2**96  # numpy draws 128 bits when it is given no seed
_METHODS = (types.FunctionType, staticmethod, classmethod, property, functools.partialmethod)


class RealLabel(bytes):
    """The label of a floating-point number."""


class IntegerLabel(bytes):
    """The label of an integer."""


_LABELS = {float: RealLabel, int: IntegerLabel}


@dataclass(slots=True)
class Contents:
    label: bytes | str
    parts: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)  # parts that only own code can name
    is_unordered: bool = False
    is_unreadable: bool = False
    code: Code | None = None  # of a function of the user's own


def as_constant(value: Any) -> bytes | None:
    """Return a label for a value that cannot change and has no parts to visit, or else None."""
    kind = type(value)
    if kind in (str, bytes):
        return digest(kind.__name__, value)
    if kind in SCALARS:
        return _LABELS.get(kind, bytes)(_spell(value).encode())
    if kind in (tuple, frozenset) and _are_scalars(value):
        return _hash_scalars(value)
    if issubclass(kind, np.generic) and not issubclass(kind, np.void):
        return _LABELS.get(type(value.item()), bytes)(digest(value.dtype.str, repr(value.item())))
    if issubclass(kind, PurePath):
        return digest("path", os.fspath(value))
    if issubclass(kind, types.ModuleType):
        return None if is_own_module(value) else digest("module", str(vars(value).get("__name__")))
    if issubclass(kind, type | types.FunctionType) and (name := library_name(value)):
        return digest("library", name)
    return None


def read_contents(value: Any, legacy: bool = False) -> Contents:
    """`legacy` reads it as release 0.2 did."""
    kind = type(value)
    if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        data = np.ascontiguousarray(value).reshape(-1).view(np.uint8) if value.nbytes else b""
        return Contents(digest(str(value.dtype), repr(value.shape), memoryview(data)))  # type: ignore[arg-type]
    if kind in (list, tuple, set, frozenset):
        if _are_scalars(value):
            return Contents(_hash_scalars(value))
        return Contents(kind.__name__, _numbered(value), is_unordered=kind in (set, frozenset))
    if kind in (dict, types.MappingProxyType):
        if not _are_scalars(value):
            return Contents("dict", _numbered(part for item in value.items() for part in item))
        return Contents(_hash_scalars(value), {_spell(key): part for key, part in value.items()})
    if kind is types.FunctionType:
        return _read_function(value, legacy)
    if issubclass(kind, type):
        members = {
            name: member
            for name, member in vars(value).items()
            if not name.startswith("__") or callable(member) or isinstance(member, _METHODS)
        }
        return Contents(value.__qualname__, _numbered([kind, *value.__bases__]), members)
    is_ordinary = _has_only_own_readers(kind)  # type: ignore[arg-type]
    if not is_ordinary and (parts := _parts_of_special(value, legacy)) is not None:
        return Contents(kind.__qualname__, _numbered(parts))
    return _read_object(value)


def _read_function(f: types.FunctionType, legacy: bool) -> Contents:
    code, variables = read_code(f.__code__), {f".{k}": v for k, v in vars(f).items()}
    for name, cell in zip(f.__code__.co_freevars, f.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    defaults = _numbered(f.__defaults__ or ()) | (f.__kwdefaults__ or {})
    label = digest(f.__qualname__, code.verbatim if legacy else code.digest)
    if is_own_function(f, legacy):
        return Contents(label, defaults, variables, code=code)
    return Contents(label, defaults | variables)


def _parts_of_special(value: Any, legacy: bool) -> list[Any] | None:
    """List the parts of the objects that pickling cannot read, or reads with their scratch."""
    kind = type(value)
    package = str(kind.__module__).partition(".")[0]
    if any(value is each for each in _AMBIENT) or _is_unseeded(value):
        return []
    if package in _PLUMBING and library_name(kind) and kind not in (io.StringIO, io.BytesIO):
        return []
    if kind is functools.partial:
        return [value.func, value.args, dict(sorted(value.keywords.items()))]
    if package in ("numba", "functools") and "__wrapped__" in getattr(value, "__dict__", {}):
        return [value.__wrapped__]  # compiling or memoising changes no value
    if kind is np.vectorize:
        return [value.pyfunc, value.otypes, value.excluded, value.signature]
    match value:
        case types.MethodType():
            return [value.__func__, value.__self__]
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget, value.fset]
        case types.CodeType():
            return [read_code(value).verbatim if legacy else read_code(value).digest]
        case cKDTree():  # its pickle holds the addresses of its nodes
            return [value.data, value.indices, value.boxsize, getattr(value, "__dict__", None)]
        case np.ufunc() if " " in value.__name__:  # made by frompyfunc
            return gc.get_referents(value)
        case MappingView():
            return list(value)  # type: ignore[call-overload]
        case weakref.ref():
            return [value()]
        case types.GetSetDescriptorType():
            return [value.__name__]
        case ctypes.CDLL():
            return [value._name]
    if package == "subprocess":
        return [getattr(value, "args", None)]
    return None


def _read_object(value: Any) -> Contents:
    """Read what pickling would store."""
    kind: Any = type(value)
    if hasattr(kind, "_parts_for_key"):
        return Contents(kind.__qualname__, _numbered(value._parts_for_key()))
    contents = Contents("object", {"type": kind})
    recipe: Any
    try:
        reducer = copyreg.dispatch_table.get(kind)
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        if callable(value) and hasattr(value, "__name__") and not _has_only_own_readers(kind):
            return Contents(f"compiled {value.__name__}")
        recipe = (None, (), getattr(value, "__dict__", None))
        contents.is_unreadable = recipe[2] is None or not _has_only_own_readers(kind)
    if isinstance(recipe, str):
        contents.parts["name"] = f"{getattr(value, '__module__', '')}.{recipe}"
        return contents
    _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    contents.parts |= _numbered(arguments or ())
    for name, iterator in (("items", items), ("pairs", pairs)):
        if iterator is not None:
            contents.parts[name] = list(iterator)
    match state:
        case (dict() | None as attributes, dict() as slots) if hasattr(kind, "__slots__"):
            state = (attributes or {}) | slots
    if type(state) is dict and all(type(name) is str for name in state):
        attributes = {f".{name}": each for name, each in state.items()}
        (contents.variables if _has_only_own_readers(kind) else contents.parts).update(attributes)
    elif state is not None:
        contents.parts["state"] = state
    return contents


@functools.lru_cache(maxsize=256)
def _has_only_own_readers(kind: type) -> bool:
    inert = {"builtins.object", "abc.ABC", "typing.Generic", None}
    return kind in (types.SimpleNamespace, argparse.Namespace) or inert.issuperset(
        map(library_name, kind.__mro__)
    )


def _is_unseeded(value: Any) -> bool:
    """Noise from an unseeded generator is the same noise in every process."""
    if isinstance(value, np.random.Generator | np.random.RandomState):
        entropy = getattr(value._bit_generator.seed_seq, "entropy", None)  # type: ignore[union-attr]
        return isinstance(entropy, int) and entropy > _FRESH_ENTROPY
    return False


def _numbered(parts: Iterable[Any]) -> dict[str, Any]:
    return {str(number): part for number, part in enumerate(parts)}


def _are_scalars(values: Iterable[Any]) -> bool:
    return SCALARS.issuperset(map(type, values))


def _hash_scalars(values: Any) -> bytes:
    spelled = map(_spell, values)
    is_set = isinstance(values, set | frozenset)
    return digest(type(values).__name__, ",".join(sorted(spelled) if is_set else spelled))


def _spell(scalar: Any) -> str:
    return hex(scalar) if type(scalar) is int else repr(scalar)  # repr refuses very long ones
