"""Refuse work that cannot fit in memory before starting it."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from prodfn.core.errors import TooLargeError

# Assumed where the system does not tell.
_FALLBACK_BYTES = 64e9
# Less than this is not worth asking the system about.
_TRIFLE = 1e5


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of the machine's, job's and its own."""
    limit = min([_machine_limit(), *_process_limits()])
    return limit if math.isfinite(limit) else _FALLBACK_BYTES


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if this many floats exceed the memory."""
    if (needed := 8 * n_floats) > _TRIFLE and needed > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of the process's control group and those above it, as Slurm sets them."""
    groups = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
        fields = (line.split(":", 2) for line in lines)
        groups += [path for _, kinds, path in fields if not kinds or "memory" in kinds.split(",")]
    for group in map(PurePosixPath, groups):
        for folder in (str(each).lstrip("/") for each in (group, *group.parents)):
            for version, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
                with suppress(ValueError, OSError):
                    yield int((root / "sys/fs/cgroup" / version / folder / name).read_bytes())


@cache
def _machine_limit() -> float:
    limit = _windows_memory() if sys.platform == "win32" else math.inf
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([limit, *cgroup_limits(Path("/"))])


def _process_limits() -> Iterator[float]:
    """Yield what `ulimit -v` and `ulimit -d` allow."""
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit


def _windows_memory() -> float:
    # MEMORYSTATUSEX: its own size in the first four bytes, and the physical memory from the ninth.
    status = (ctypes.c_uint64 * 8)(64)
    known = ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
    return float(status[1]) if known else math.inf
