"""Compile kernels with numba.

Only modules of kernels import this, and they load on first use.
"""

import ctypes
import functools
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, which lets them use vector instructions; NaN and infinity still work.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
# No kernel is passed as a function, and the wrapper for that takes a sixth of the compile.
_OPTIONS["no_cfunc_wrapper"] = True


def kernel(function: Function, **more: bool) -> Function:
    """Compile a function, and cache it on disk if any of numba's folders can be written."""
    compiled = numba.njit(**(options := _OPTIONS | more))(function)
    # Caching is a saving only, and rests on parts of numba that a later release may change.
    with suppress(Exception):
        from prodfn.core.kernel_cache import KernelCache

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
