"""How kernels are compiled: the flags, the cache, and the one signature that each has."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import is_jitted, lower_builtin

from streamgmm.core.compile.cache import CacheEntry, cache_name

Pointer = Any  # This is a pointer to float64 values.

_log = logging.getLogger("streamgmm")
_compiling = threading.Lock()
_common_kernels: list[Kernel] = []  # These are all compiled as soon as any kernel must be.

# nogil: dask's threads run kernels in parallel.
# fastmath off: it would make isnan() false; vector code is explicit (see simd.py).
# error_model: no zero-division checks in the loops.
# _nrt off: callers allocate, so arrays need no reference counts.
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": False, "error_model": "numpy", "_nrt": False}


def helper(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options, **_FLAGS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the code of its caller, so that its vectors stay in registers."""
    return helper(function, forceinline=True)


def reads(dtype: Any, ndim: int, layout: str = "C") -> Any:
    """Return the type of an array argument that is only read. It accepts writable arrays too."""
    return types.Array(dtype, ndim, layout, readonly=True)


def writes(dtype: Any, ndim: int) -> Any:
    """Return the type of an array argument that is written."""
    return types.Array(dtype, ndim, "C")


class Kernel:
    """A function compiled for one signature on first use, and cached on disk.

    Other kernels call it by its address. A helper, in contrast, is compiled again in each caller.
    """

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        self._function = function
        self._signature = signature
        self._compiled: Any = None
        members = {"key": self, "generic": self._type_of_call}
        templates.infer_global(
            self, types.Function(type("Call", (templates.AbstractTemplate,), members))
        )
        lower_builtin(self, types.VarArg(types.Any))(self._emit_call)

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel. If it had to be compiled first, compile the common kernels too."""
        if self._compiled is None:
            with _compiling:
                self._load()
                for other in _common_kernels if _NOTICE.said else ():
                    other._load()
        return self._compiled(*arguments)

    def _load(self) -> None:
        """Compile this kernel and those that it calls, or load them from the cache."""
        if self._compiled is not None:
            return
        for callee in _callees(self._function):
            callee._load()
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
        (result,) = dispatcher.overloads.values()
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        binding.add_symbol(name, address)
        self._compiled = dispatcher

    def _dispatcher(self, cache: bool) -> Any:
        """Return numba's wrapper for the function, which is not yet compiled."""
        return numba.njit(cache=cache, no_cfunc_wrapper=True, **_FLAGS)(self._function)

    def _build(self, dispatcher: Any) -> None:
        """Compile the one signature or read it from the cache, and forbid any other."""
        with numba.core.event.install_listener("numba:compile", _NOTICE):
            dispatcher.compile(self._signature)
        dispatcher.disable_compile()

    def _type_of_call(self, *_: Any) -> Any:
        """Give numba the signature when another kernel calls this one."""
        return self._compiled.nopython_signatures[0]

    def _emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call from another kernel. Kernels raise nothing, so the status is ignored."""
        convention, shape = context.call_conv, (signature.return_type, signature.args)
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(*shape), self._function.__qualname__
        )
        return convention.call_function(builder, callee, *shape, arguments)[1]


def _callees(function: Callable[..., Any]) -> Iterator[Kernel]:
    """Yield the kernels that a function calls, directly or through its helpers."""
    for named in map(function.__globals__.get, function.__code__.co_names):
        if isinstance(named, Kernel):
            yield named
        elif is_jitted(named):
            yield from _callees(named.py_func)  # type: ignore[union-attr]


def kernel(*signature: Any, on_demand: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel by the types of its arguments.

    When one kernel must be compiled, all imported kernels are compiled with it, so that the user
    waits only once. A kernel marked ``on_demand`` is left out until it is first called.
    """

    def declare(function: Callable[..., Any]) -> Kernel:
        declared = Kernel(function, signature)
        if not on_demand:
            _common_kernels.append(declared)
        return declared

    return declare


class _CompileNotice(numba.core.event.Listener):
    """Tells the user why they wait, once in each process. A cache hit raises no event."""

    said = False  # This becomes true once the message has been logged.

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            _log.warning("Compiling streamgmm's kernels for this CPU: about half a minute, once.")

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _CompileNotice()
