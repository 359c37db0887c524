"""Whether f takes its inputs as one array or by name."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter, Signature
from numbers import Real
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.levels import Levels, code_of

Function = Callable[..., Any]

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


@dataclass(frozen=True)
class Keywords:
    """How the columns of a point or a batch become the arguments of f."""

    names: tuple[str, ...]
    positional: tuple[str, ...] = ()  # the parameters before a "/"
    certain: bool = True  # False: f can also take one array, and gets one if that works
    may_want_array: bool = False  # though certain: it gets one if it stumbles over names

    @property
    def is_settled(self) -> bool:
        return self.certain and not self.may_want_array

    def for_key(self) -> tuple[Sequence[str], bool]:
        """Return the names on which stored values depend, and whether f surely goes by them."""
        return self.names if self.certain or len(self.names) > 1 else (), self.certain

    def call(self, f: Function, x: Array) -> Any:
        columns = x.tolist() if x.ndim == 1 else [_column(each) for each in x.T]
        given = dict(zip(self.names, columns, strict=True))
        return f(*[given.pop(name) for name in self.positional], **given)


def _column(entries: Array) -> Array:
    """Give a column of objects the type of its numbers, if it holds numbers."""
    is_numeric = entries.dtype == object and all(isinstance(each, Real) for each in entries)
    return np.array(entries.tolist() if is_numeric else entries)


def find_keywords(f: Function, names: Sequence[str] | None) -> Keywords | None:
    """Return how to call f by name, or None if it takes one array. Raise if neither can work."""
    own = _signature(f, follow_wrapped=False)
    # A decorator that passes everything on shows its needs only in the function that it wraps.
    forwards = own is None or _passes_all_on(own)
    signature = _signature(f, follow_wrapped=True) if forwards else own
    if signature is None:
        return None
    names = () if names is None else tuple(map(str, names))
    parameters = [p for p in signature.parameters.values() if p.kind not in _VARIADIC]
    positional = tuple(
        p.name for p in parameters if p.kind == p.POSITIONAL_ONLY and p.name in names
    )
    takes_array = _accepts(signature, [None], ())
    if names and _accepts(signature, positional, [n for n in names if n not in positional]):
        if not takes_array:
            return Keywords(names, positional, may_want_array=signature != own)
        if parameters and (first := parameters[0]).name in names:
            is_a_number = isinstance(first.default, Real) or first.annotation in (float, "float")
            certain = is_a_number and len(names) > 1
            return Keywords(names, positional, certain, may_want_array=certain)
    if takes_array or signature != own:
        return None  # a decorator may supply the other arguments
    raise TypeError(_mismatch(signature, parameters, names))


def read_call(
    f: Function, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Array, Keywords | None, dict[int, Levels]]:
    """Return the point or the batch that a direct call means, how to pass it, and its labels."""
    signature = _signature(f, follow_wrapped=True)
    order = [] if signature is None else list(signature.parameters)
    if not args and list(kwargs) == ["X"] and "X" not in order[1:]:
        args, kwargs = [kwargs["X"]], {}
    if len(args) == 1 and not kwargs and hasattr(args[0], "keys"):  # a dict, Series or DataFrame
        keywords = find_keywords(f, labels := list(args[0].keys()))
        if keywords is not None and keywords.certain:
            args, kwargs = [], {label: args[0][label] for label in labels}
        elif isinstance(args[0], Mapping):
            raise TypeError("f takes one array, but got a dict. Pass its values in f's order.")
    if len(args) == 1 and not kwargs and np.ndim(args[0]):
        given = np.asarray(args[0])
        if given.ndim > 2 or given.size == 0:
            raise ValueError(f"Expected a point or an (n, d) array, got shape {given.shape}.")
        if needs_names(f):
            raise TypeError(
                f"f takes the arguments {signature}, but got one array. Pass them as you would "
                "to f, or as a dict or a DataFrame."
            )
        if given.dtype.kind not in "OU":
            return given.astype(np.float64), None, {}
        given, levels = _encode(list(np.asarray(args[0], dtype=object).T))
        return given, None, levels
    named = dict(zip(order, args, strict=False)) | kwargs
    keywords = find_keywords(f, list(named)) if len(named) == len(args) + len(kwargs) else None
    if keywords is None or not (keywords.certain or all(np.ndim(v) == 0 for v in named.values())):
        raise ValueError(
            "Expected a point or an (n, d) array, or the inputs of f by name. Fix other arguments "
            "with functools.partial before caching f."
        )
    columns = np.broadcast_arrays(*(np.asarray(each) for each in named.values()))
    given, levels = _encode(columns)
    is_certain = keywords.certain or len(named) > 1
    return given, Keywords(keywords.names, keywords.positional, is_certain), levels


def _encode(columns: Sequence[Any]) -> tuple[Array, dict[int, Levels]]:
    """Stack the inputs as numbers. Text stands for itself, as the label of a level."""
    codes, levels = [], {}
    for axis, column in enumerate(map(np.asarray, columns)):
        entries = column.ravel().tolist()
        if column.ndim > 1 or not entries or not all(isinstance(e, Real | str) for e in entries):
            raise ValueError(
                "Each input must be a number, a label or a column of them. Fix other arguments "
                "with functools.partial before caching f."
            )
        if any(isinstance(each, str) for each in entries):
            labels = tuple(dict.fromkeys(entries))
            levels[axis] = Levels.on_knots(labels, np.full(len(labels), 1 / len(labels)), False)
        codes.append(np.reshape([code_of(each) for each in entries], column.shape))
    return np.stack(codes, axis=-1), levels


def _passes_all_on(signature: Signature) -> bool:
    """Tell (*args, **kwargs) from an adapter such as (x, *args), which wants the array itself."""
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    return kinds[:1] + kinds[-1:] == list(_VARIADIC)


def needs_names(f: Function) -> bool:
    try:
        find_keywords(f, None)
    except TypeError:
        return True
    return False


def likely_names(f: Function) -> list[list[str]]:
    """Return the inputs that f may have been given by name: its first few parameters."""
    signature = _signature(f, follow_wrapped=True)
    parameters = signature.parameters.values() if signature else ()
    names = [each.name for each in parameters if each.kind not in _VARIADIC]
    return [names[:count] for count in range(len(names), 0, -1)]


def requires_keywords(f: Function, names: Sequence[str]) -> bool:
    """Whether f takes these inputs by name, and cannot take them as one array."""
    signature = _signature(f, follow_wrapped=True)
    return signature is not None and needs_names(f) and _accepts(signature, (), names)


def _signature(f: Function, follow_wrapped: bool) -> Signature | None:
    if follow_wrapped and isinstance(f, np.vectorize):
        f = f.pyfunc
    try:
        return inspect.signature(f, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # compiled code
        return None


def _accepts(signature: Signature, positional: Sequence[Any], keywords: Sequence[str]) -> bool:
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _mismatch(signature: Signature, parameters: list[Parameter], names: tuple[str, ...]) -> str:
    required = [p.name for p in parameters if p.default is p.empty]
    if not names:
        return (
            f"f takes the arguments {signature}, but the inputs have no names. Give bounds as a "
            "dict by those names, or let f take one array."
        )
    takes_any = any(p.kind == p.VAR_KEYWORD for p in signature.parameters.values())
    missing = [name for name in required if name not in names]
    unknown = [] if takes_any else [n for n in names if n not in {p.name for p in parameters}]
    problems = [f"no input is named {' or '.join(map(repr, missing))}"] * bool(missing)
    problems += [f"f has no parameter {' or '.join(map(repr, unknown))}"] * bool(unknown)
    return (
        f"The arguments of f, {signature}, do not match the inputs {list(names)}"
        f"{': ' * bool(problems)}{', and '.join(problems)}. Make the names agree, fix other "
        "arguments with functools.partial, or let f take one array."
    )
