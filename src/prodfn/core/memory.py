"""Refuse work that cannot fit in memory before starting it."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from prodfn.core.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Assumed where the system does not tell, as on Windows.
_FALLBACK_BYTES = 64e9


@cache
def memory_limit() -> float:
    """Return the bytes of memory that this machine, or its container, has."""
    limit = math.inf
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limit = min(limit, int(Path(path).read_text()))
    return limit if math.isfinite(limit) else _FALLBACK_BYTES


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if this many floats exceed the memory."""
    needed, limit = 8 * n_floats, memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
