"""Threads for the kernels. numba's own abort after a fork, or when called from two threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import joblib

T = TypeVar("T")

_SMALLEST_SHARE = 512  # rows; a multiple of the kernels' block


def share_rows(
    task: Callable[[slice], T], n_rows: int, n_threads: int, uneven: bool = False
) -> list[T]:
    """Call a task on slices that cover the rows, in this thread and its helpers as each is free.

    Where the rows' costs are `uneven`, the slices shrink so that the threads finish together.
    The results come in any order.
    """
    if n_threads == 1:
        return [task(slice(0, n_rows))]
    ends = [0]
    while ends[-1] < n_rows:
        share = (n_rows - ends[-1]) // 3 if uneven else n_rows
        ends.append(ends[-1] + _SMALLEST_SHARE * (1 + share // (n_threads * _SMALLEST_SHARE)))
    shares = iter([slice(*pair) for pair in pairwise(ends)])

    def work() -> list[T]:
        return [task(rows) for rows in shares]

    helpers = [_pool().submit(work) for _ in range(1, n_threads)]
    return work() + [result for helper in helpers for result in helper.result()]


@functools.cache  # joblib reads a container's quota from files on each call
def usable_cores() -> int:
    return joblib.cpu_count()


@functools.cache  # a thread that has only just started is slow to get a core of its own
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="skhpgsg")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # the child has none of the threads
    os.register_at_fork(after_in_child=usable_cores.cache_clear)  # and may be given other cores
