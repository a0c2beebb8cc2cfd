"""Hold BLAS to one thread for a while. More only slow down small products."""

import threading
from collections.abc import Iterator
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
