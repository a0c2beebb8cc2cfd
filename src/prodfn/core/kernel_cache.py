"""Keep numba's cache safe against upgrades, damage and a full disk."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import config
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from prodfn.core.jobs.progress import note_compile


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Keyed on all that goes into a kernel, where numba's own sees only the kernel's file."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        super().__init__(function)
        _file_digest(inspect.getfile(function))  # as it is on import, though an upgrade may follow
        self._cache_file: Any = _CheckedFile(self._cache_file)
        self._options = repr(
            {n: sorted(x) if isinstance(x, set) else x for n, x in options.items()}
        )

    def load_overload(self, *arguments: Any) -> Any:
        """Return the compiled kernel, or None if it must be compiled again."""
        try:
            found = super().load_overload(*arguments)
        except Exception:
            found = None
            with suppress(Exception):
                self.flush()
        if found is None:
            note_compile()
        return found

    def save_overload(self, *arguments: Any) -> None:
        """Store the compiled kernel, if there is room."""
        with suppress(Exception):
            super().save_overload(*arguments)

    def _index_key(self, signature: Any, *others: Any) -> tuple[Any, ...]:
        parts = {self._options, f"bounds={config.BOUNDSCHECK}", *_sources(self._py_func, set())}
        parts |= {*_fields(getattr(signature, "args", signature))}
        return (*super()._index_key(signature, *others), _hashed(repr(sorted(parts)).encode()))


class _CheckedFile:
    """Stores each entry with its key and a checksum.

    After a failed write, or two at once, numba's index can point to another kernel's code.
    """

    def __init__(self, file: Any) -> None:
        self.file, self.flush = file, file.flush

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        self.file.save(key, (key, _hashed(payload), payload))

    def load(self, key: Any) -> Any:
        stored = self.file.load(key)
        is_whole = stored is not None and stored[:2] == (key, _hashed(stored[2]))
        return pickle.loads(stored[2]) if is_whole else None


def _sources(function: Any, seen: set[Any]) -> Iterator[str]:
    """Yield the digests of a kernel's file and of those that it calls, and their constants."""
    seen.add(function)
    yield _file_digest(inspect.getfile(function))
    names = {*_names(function.__code__)}
    scopes = [function.__globals__]
    scopes += [vars(x) for x in map(scopes[0].get, names) if _is_our_module(x)]
    for name, value in ((name, scope[name]) for scope in scopes for name in names & scope.keys()):
        if (called := getattr(value, "py_func", None)) is not None and called not in seen:
            yield from _sources(called, seen)
        elif isinstance(value, type) and issubclass(value, tuple):
            yield f"{name}={getattr(value, '_fields', ())}{getattr(value, '_field_defaults', ())}"
        elif isinstance(value, np.ndarray):
            yield f"{name}={_hashed(value.tobytes())}"
        elif isinstance(value, int | float | str | tuple):
            yield f"{name}={value!r}"


def _fields(types: Iterable[Any]) -> Iterator[str]:
    """Yield the fields of each NamedTuple among some arguments, which numba reads by position."""
    for each in types:
        if hasattr(each, "instance_class"):
            yield f"{each.instance_class.__name__}{each.instance_class._fields}"
        yield from _fields(getattr(each, "types", ()))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_our_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and value.__name__.startswith("prodfn.")


@cache
def _file_digest(file: str) -> str:
    return _hashed(Path(file).read_bytes())


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
