"""Linear algebra on one thread."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More threads gain little here, lose tenfold on a busy machine, and change the rounding."""
    with ExitStack() as stack:
        # A library at 1 may be under another thread's limit, which restoring would make permanent.
        # Counting users is no remedy: threadpoolctl lets only the thread that set a limit lift it.
        with _lock:
            libraries = _libraries()
            paths = [each.filepath for each in libraries.lib_controllers if each.num_threads != 1]
            if paths:
                stack.enter_context(libraries.select(filepath=paths).limit(limits=1))
        yield


@functools.cache  # finding them is slow
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from another thread
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
