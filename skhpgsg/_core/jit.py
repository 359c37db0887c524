"""How this package compiles a kernel."""

import functools
import inspect
import logging
import signal
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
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
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "compile"):  # not under NUMBA_DISABLE_JIT
        dispatcher.compile = functools.partial(_compile, dispatcher.compile)
    return dispatcher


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


def _compile(compile_or_load: Callable[[Any], Any], signature: Any) -> Any:
    with _deferring_ctrl_c(), event.install_listener("numba:compile", _Announcer()):
        return compile_or_load(signature)


@contextmanager
def _deferring_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, and can crash if an exception cuts such a call short."""
    handler, frames = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


class _Announcer(event.Listener):
    """Explains the wait, once per process. Loading a cached kernel sends no event."""

    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            # Not a warning, which a program may have turned into an error.
            logging.getLogger("skhpgsg").warning(
                "skhpgsg is compiling its kernels for this machine, which can take a minute. "
                "Ctrl-C takes effect after the current one."
            )

    def on_end(self, _: event.Event) -> None:
        pass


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
