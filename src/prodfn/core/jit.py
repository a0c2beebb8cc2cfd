"""Compile kernels with numba, and keep its cache safe against upgrades, damage and a full disk.

Only modules of kernels import this, and they load on first use.
"""

import ctypes
import functools
import hashlib
import inspect
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import config
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from prodfn.core.notice import note_compile

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, which lets them use vector instructions; NaN and infinity still work.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
# No kernel is passed as a function, and the wrapper for that takes a sixth of the compile.
_OPTIONS["no_cfunc_wrapper"] = True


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


def kernel(function: Function, **more: bool) -> Function:
    """Compile a function, and cache it on disk if any of numba's folders can be written."""
    compiled = numba.njit(**(options := _OPTIONS | more))(function)
    # Caching is a saving only, and rests on parts of numba that a later release may change.
    with suppress(Exception):
        from prodfn.core.jit import KernelCache

        compiled._cache = KernelCache(function, options)
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """Compile a kernel that only fills the arrays it is given, and returns at most a number.

    With no references to count and no arrays to hand back, it compiles in half the time, and need
    not be `uninterrupted`.
    """
    return kernel(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it. It may not create arrays.

    Counting references to its arguments would cost more than its arithmetic, so that is off.
    No wrapper is compiled, so a call from Python would crash: use ``inspect.unwrap`` there.
    """
    return cast(
        Function,
        numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function),
    )


_held: list[list[Any]] = []
# The same functions without their conversion to enums, which costs more than many a kernel.
_signals: Any = sys.modules.get("_signal", signal)
_SIGINT, _LARGEST_SIGACTION = int(signal.SIGINT), 256


if sys.platform == "win32":
    _get_handler, _set_handler = ctypes.pythonapi["PyOS_getsig"], ctypes.pythonapi["PyOS_setsig"]
    _get_handler.restype, _set_handler.argtypes = ctypes.c_void_p, [ctypes.c_int, ctypes.c_void_p]
else:
    _libc = ctypes.PyDLL(None)


def _system_handler() -> Callable[[], Any]:
    """Return a call that puts Ctrl-C's handler back as the system has it now.

    polars sets one of its own there, which Python neither sees nor restores.
    """
    if sys.platform == "win32":
        return functools.partial(_set_handler, _SIGINT, _get_handler(_SIGINT))
    action = ctypes.create_string_buffer(_LARGEST_SIGACTION)
    _libc.sigaction(_SIGINT, None, action)
    return functools.partial(_libc.sigaction, _SIGINT, action, None)


def uninterrupted(function: Function) -> Function:
    """Hold Ctrl-C back until a short function returns.

    numba runs Python code to hand back arrays and tuples. An interrupt there crashes it, or comes
    out as a SystemError. So every call from Python to such a kernel goes through this.
    """

    @functools.wraps(function, updated=())
    def call(*arguments: Any) -> Any:
        if _held or threading.current_thread() is not threading.main_thread():
            return function(*arguments)
        if not callable(handler := _signals.getsignal(signal.SIGINT)):
            return function(*arguments)
        received: list[Any] = []
        restore = _system_handler()
        _signals.signal(signal.SIGINT, lambda *details: received.append(details))
        _held.append(received)
        try:
            return function(*arguments)
        finally:
            _held.clear()
            _signals.signal(signal.SIGINT, handler)
            restore()
            if received:
                handler(*received[0])

    return cast(Function, call)
