"""How kernels are compiled: the flags, the cache, and the one signature each has."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types

from streamgmm.core.cache import CacheEntry, cache_name

_log = logging.getLogger("streamgmm")
_compiling = threading.Lock()
_kernels: list[Kernel] = []

# nogil: dask's threads run kernels side by side.
# fastmath off: it would make isnan() false; vector code is explicit (see simd.py).
# error_model: no zero-division checks in the loops.
# _nrt off: callers allocate, so arrays need no reference counts.
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": False, "error_model": "numpy", "_nrt": False}


def helper(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options, **_FLAGS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper whose vectors must stay in registers."""
    return helper(function, forceinline=True)


def reads(dtype: Any, ndim: int, layout: str = "C") -> Any:
    """The type of an array argument that is only read; writable arrays pass too."""
    return types.Array(dtype, ndim, layout, readonly=True)


def writes(dtype: Any, ndim: int) -> Any:
    """The type of an array argument that is written."""
    return types.Array(dtype, ndim, "C")


class Kernel:
    """A function compiled for one signature on first use, and cached on disk."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        self._function = function
        self._signature = signature
        self._compiled: Any = None
        _kernels.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _compiling:
                self._compiled = self._compiled or self._compile()
                for other in _kernels if _NOTICE.said else ():  # so that there is only one wait
                    other._compiled = other._compiled or other._compile()
        return self._compiled(*arguments)

    def _compile(self) -> Any:
        name = self._function.__qualname__ = cache_name(self._function)  # numba names files by it
        try:
            dispatcher = self._dispatcher(cache=True)
            entry = CacheEntry(dispatcher.stats.cache_path, name)
            entry.discard_if_damaged()
            self._build(dispatcher)
            entry.seal()
        except (RuntimeError, OSError):  # no cache folder is writable, or the disk is full
            dispatcher = self._dispatcher(cache=False)
            self._build(dispatcher)
        return dispatcher

    def _dispatcher(self, cache: bool) -> Any:
        return numba.njit(cache=cache, no_cfunc_wrapper=True, **_FLAGS)(self._function)

    def _build(self, dispatcher: Any) -> None:
        with numba.core.event.install_listener("numba:compile", _NOTICE):
            dispatcher.compile(self._signature)
        dispatcher.disable_compile()


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel by the types of its arguments."""
    return lambda function: Kernel(function, signature)


class _CompileNotice(numba.core.event.Listener):
    """Explains the wait, once a process. A cache hit raises no event."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            _log.warning("Compiling streamgmm's kernels for this CPU: a few seconds, once.")

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _CompileNotice()
