"""The key of format 1, which finds the values in old files. What it hashes must never change."""

import ast
import functools
import gc
import hashlib
import inspect
import os
import textwrap
import types
from collections.abc import Iterator, MappingView
from typing import Any

import numpy as np

_MAX_REPEATS = 100_000  # more would serve yet more tangled functions, and delay all that exceed it
_TALLY_METHODS = {"append", "extend", "add"}


class TooTangled(Exception):
    """Format 1 read a shared object once for each way to it, which can take for ever."""


def function_key(f: Any, version: str = "") -> str:
    return _key((f, version), _Visits())


class _Visits:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}
        self._n_repeats = 0

    def count(self, value: Any) -> None:
        self._n_repeats += id(value) in self._seen
        self._seen[id(value)] = value
        if self._n_repeats > _MAX_REPEATS:
            raise TooTangled


def _key(value: Any, visits: _Visits) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for part in _describe(value, (), visits):
        data = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        digest.update(len(data).to_bytes(8) + data)
    return digest.hexdigest()


def _describe(value: Any, enclosing: tuple[int, ...], visits: _Visits) -> Iterator[str | bytes]:
    if id(value) in enclosing:
        yield "cycle"
    elif isinstance(value, np.generic) and not isinstance(value, np.void):
        yield repr(value.item())
    elif value is None or type(value) in (bool, int, float, complex, str, bytes):
        yield repr(value)
    elif type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        yield from (value.dtype.str, repr(value.shape), value.tobytes())
    elif isinstance(value, os.PathLike):
        yield repr(os.fspath(value))
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, type):
        yield from (_name(value), _source(value))
        if "<locals>" in value.__qualname__:  # each call of its factory makes another class
            members = [
                each for each in vars(value).items() if not each[0].startswith(("__", "_abc"))
            ]
            yield from _describe(members, (*enclosing, id(value)), visits)
    elif type(value) in (set, frozenset):
        yield from sorted(_key((each, ""), visits) for each in value)
    else:
        visits.count(value)
        yield "("
        for part in _parts(value):
            yield from _describe(part, (*enclosing, id(value)), visits)
        yield ")"


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple) or isinstance(value, MappingView):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return [part for item in value.items() for part in item]
    if isinstance(value, np.ufunc) and " " in value.__name__:  # made by frompyfunc
        return gc.get_referents(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, *_parts_of_object(value.__self__, value.__func__)]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
    if wrapped is not None and type(value).__module__.startswith(("numba.", "functools")):
        return [wrapped]  # compiling or memoising changes no value
    call = inspect.getattr_static(type(value), "__call__", None)
    return [call if inspect.isfunction(call) else None, *_parts_of_object(value, call)]


def _parts_of_function(f: types.FunctionType) -> list[Any]:
    source, tallies = _source(f.__code__), _tallies(f)
    # Several lambdas can share a line of source.
    code = f.__code__ if not source or f.__code__.co_name == "<lambda>" else None
    bound = dict(zip(f.__code__.co_freevars, map(_contents, f.__closure__ or ()), strict=True))
    positional = f.__code__.co_varnames[: f.__code__.co_argcount]
    bound |= dict(zip(reversed(positional), reversed(f.__defaults__ or ()), strict=False))
    bound |= f.__kwdefaults__ or {}
    values = [
        (name, _without(bound[name], name, tallies)) for name in sorted(bound.keys() - tallies)
    ]
    attributes = _without(vars(f), f.__code__.co_name, tallies)
    return [_name(f), source, code, values, attributes]


def _parts_of_object(value: Any, method: Any) -> list[Any]:
    """List what pickling would store, less the tallies that `method` keeps on its object."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        recipe = (None, (), getattr(value, "__dict__", None))
    if isinstance(recipe, str):
        return [_name(type(value)), recipe]
    arguments, state, items = recipe[1], recipe[2] if len(recipe) > 2 else None, recipe[3:5]
    if inspect.isfunction(method) and method.__code__.co_varnames:
        state = _without(state, method.__code__.co_varnames[0], _tallies(method))
    return [type(value), arguments, state, [list(each) for each in items if each is not None]]


def _without(value: Any, name: str, tallies: set[str]) -> Any:
    """Leave out the attributes or entries of `value` that serve as tallies."""
    dropped = {each.removeprefix(f"{name}.") for each in tallies if each.startswith(f"{name}.")}
    entries = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    if not dropped or entries is None:
        return value
    return {key: entry for key, entry in entries.items() if key not in dropped}


def _tallies(f: types.FunctionType) -> set[str]:
    """Name what f counts up or appends to, and at most tests: a record of calls, not an input."""
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(_source(f.__code__)))))
    except SyntaxError:  # a lambda in the middle of an expression
        return set()
    rebound = {name for node in nodes if isinstance(node, ast.Nonlocal) for name in node.names}
    targets: list[ast.expr] = []
    harmless: list[ast.expr] = []
    for node in nodes:
        match node:
            case ast.AugAssign(ast.Name(name) as target, ast.Add()) if name in rebound:
                targets.append(target)
            case ast.AugAssign(ast.Attribute() | ast.Subscript() as other, ast.Add()):
                targets.append(other)
            case ast.Expr(ast.Call(ast.Attribute(owner, method))) if method in _TALLY_METHODS:
                targets.append(owner)
            case ast.If(test) | ast.Assert(test) | ast.Call(ast.Name("len"), [test]):
                harmless.append(test)
    excused = {id(part) for node in targets + harmless for part in ast.walk(node)}
    uses = (each for each in nodes if isinstance(each, ast.Name | ast.Attribute | ast.Subscript))
    return set(map(_dotted, targets)) - {_dotted(use) for use in uses if id(use) not in excused}


def _dotted(node: ast.expr) -> str:
    match node:
        case ast.Subscript(owner, ast.Constant(str(key))):
            return f"{_dotted(owner)}.{key}"
        case ast.Subscript(owner):
            return _dotted(owner)
    return ast.unparse(node)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _name(definition: Any) -> str:
    return f"{definition.__module__}.{definition.__qualname__}"


@functools.lru_cache(maxsize=1024)
def _source(definition: types.CodeType | type) -> str:
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return ""
