"""The numbers and texts that a function is plainly bound to. A warm start notices their changes."""

import functools
import inspect
from contextlib import suppress
from typing import Any

import numpy as np

from .bytecode import digest, read_code

_SCALARS = (bool, int, float, str, np.bool_, np.number)


def constants_of(f: Any) -> dict[str, str]:
    """Return a hash of each by its name, so that a dump need not hold them."""
    return {
        name: digest(repr(value.item() if isinstance(value, np.generic) else value)).hex()
        for name, value in _bound_to(f).items()
        if isinstance(value, _SCALARS)
    }


def _bound_to(f: Any) -> dict[str, Any]:
    """Return a partial's arguments, an object's attributes, defaults, a closure and globals."""
    if isinstance(f, functools.partial):
        leading = {f"argument {number}": each for number, each in enumerate(f.args, 1)}
        return _bound_to(f.func) | leading | f.keywords
    if inspect.ismethod(f):
        return _bound_to(f.__func__) | _attributes(f.__self__)
    if not inspect.isfunction(f):
        return _attributes(f)
    code = f.__code__
    found = {name: f.__globals__.get(name) for name in read_code(code).globals}
    for name, cell in zip(code.co_freevars, f.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            found[name] = cell.cell_contents
    parameters = code.co_varnames[: code.co_argcount]
    defaults = zip(parameters[::-1], (f.__defaults__ or ())[::-1], strict=False)
    return found | dict(defaults) | (f.__kwdefaults__ or {})


def _attributes(owner: Any) -> dict[str, Any]:
    return dict(getattr(owner, "__dict__", ()))
