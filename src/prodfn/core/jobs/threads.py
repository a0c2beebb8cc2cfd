"""Threads: one for BLAS, where more only slow down small products, and several for kernels."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

_turn = threading.Lock()
# For each thread inside `one_thread`, the limits that the first of them found.
_found: list[list[int]] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS. Its limit may be the whole process's, so the last thread to leave restores it."""
    pools = _thread_pools()
    with _turn:
        _found.append(_found[0] if _found else [x.num_threads for x in pools.lib_controllers])
        limit = pools.limit(limits=1).__enter__()
    try:
        yield
    finally:
        with _turn:
            limit.__exit__(None, None, None)
            first = _found.pop()
            for pool, threads in () if _found else zip(pools.lib_controllers, first, strict=True):
                if pool.num_threads != threads:
                    pool.set_num_threads(threads)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded for the controller to see it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[int, int], None], size: int, piece: int) -> None:
    """Call a kernel on consecutive ranges. It must write only its own, so no digit can change.

    There is a thread for each core, or as many as OMP_NUM_THREADS says, as it does in a worker.
    """
    edges = [*range(0, size, piece), size]
    if len(edges) == 2 or (threads := _allowed_threads()) == 1:
        return work(0, size)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges[:-1], edges[1:]))
    return None


def _allowed_threads() -> int:
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
