"""A function whose values are kept on disk."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._cache.identity import function_key
from .._cache.store import Store
from .._core.jit import Array
from .calling import Function
from .sampler import evaluate_at


class CachedFunction:
    """Keep every value of `f` in an SQLite file, so that no fit pays for it again.

    Pass it to ``fit`` in place of `f`. The fitting process writes each value as soon as it
    arrives; workers never touch the file. Several fits and functions can share one file.

    Parameters
    ----------
    f : callable
        A function of one point or of a batch.
    path : path-like
        The file. It is created on first use, and never overwritten.
    version : str, default=""
        Values are stored under f's name and source, the values that f is bound to (a partial's
        arguments, defaults, closure, a callable object's attributes), and this label. Change it
        when f changes in a way that those do not show: a global variable, a function that it
        calls, a data file, an external program.
    """

    def __init__(self, f: Function, path: str | os.PathLike[str], version: str = "") -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, got {f!r:.80}. Use CachedFunction(f, path).")
        self.f, self.path, self.version = f, Path(path).expanduser().absolute(), version
        self._aliases: dict[str, str] = {}
        self._key()  # reads the source now, before an edit can part it from the running code

    def __call__(self, X: ArrayLike) -> Array:
        """Return f at one point of shape (d,), or at each row of an (n, d) array."""
        given = np.asarray(X, dtype=np.float64)
        if given.ndim not in (1, 2) or given.size == 0:
            raise ValueError(f"Expected a point or an (n, d) array, got shape {given.shape}.")
        with open_function(self) as (f, store):
            values = evaluate_at(f, np.atleast_2d(given), store)
        values = values[:, 0] if values.shape[1] == 1 else values
        return values[0] if given.ndim == 1 else values

    def _key(self) -> str:
        """Return the key under which the values of f, as it is now, are stored."""
        key = function_key(self.f, self.version)
        return self._aliases.get(key, key)

    def __getstate__(self) -> dict[str, Any]:
        # A search's worker may not see the source of f, so the key travels with it.
        return vars(self) | {"key": self._key()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.f, self.path, self.version = state["f"], state["path"], state["version"]
        self._aliases = {function_key(self.f, self.version): state["key"]}

    def __repr__(self) -> str:
        return f"CachedFunction({self.f!r}, {str(self.path)!r}, version={self.version!r})"


@contextmanager
def open_function(f: Function) -> Iterator[tuple[Function, Store | None]]:
    """Yield the function that workers call, and its open store if it has one."""
    if isinstance(f, CachedFunction):
        with closing(Store(f.path, f._key())) as store:
            yield f.f, store
    else:
        yield f, None
