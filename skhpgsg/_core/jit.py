"""How this package compiles a kernel."""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(
    function: Any, liberties: frozenset[str] = frozenset({"contract"})
) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and cache on disk where that is possible."""
    # numba watches only a kernel's own file. The cache is named after the function, so a checksum
    # in the name retires it when a file that the kernel calls into changes.
    function.__qualname__ += f"_{_checksum_of_callees(function):08x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(liberties)}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(function)


def helper(function: Function) -> Function:
    """Let kernels call a function, which stays plain Python for other callers.

    It compiles faster than a kernel, which needs a wrapper for calls from Python.
    """
    return register_jitable(error_model="numpy", fastmath={"contract"})(function)


def summing_kernel(function: Any) -> Callable[..., Any]:
    """A kernel that may reorder its sums, so that they run in vector registers."""
    return kernel(function, frozenset({"contract", "reassoc"}))


def frozen(array: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return a contiguous read-only view, so that a kernel sees one signature for all arrays."""
    view = np.require(array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def _checksum_of_callees(function: FunctionType) -> int:
    seen, waiting = {function}, [function]
    while waiting:
        caller = waiting.pop()
        for name in caller.__code__.co_names:
            callee = caller.__globals__.get(name)
            callee = getattr(callee, "py_func", callee)
            if isinstance(callee, FunctionType) and callee not in seen:
                seen.add(callee)
                waiting.append(callee)
    return sum(map(_checksum_of_file, {inspect.getfile(each) for each in seen})) % 2**32


@functools.cache
def _checksum_of_file(path: str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:  # imported from an archive
        return 0
