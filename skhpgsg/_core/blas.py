"""Linear algebra on one thread."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController

_thread_pools = functools.cache(ThreadpoolController)  # finding the libraries is slow


def one_blas_thread() -> AbstractContextManager[object]:
    """More threads gain little here, lose tenfold on a busy machine, and change the rounding."""
    return _thread_pools().limit(limits=1, user_api="blas")
