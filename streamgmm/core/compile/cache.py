"""Makes numba's cache of a kernel safe to keep across upgrades and to share between machines.

Numba notices changes only in the file that defines a kernel. It lists the entries for all CPUs in
one index, writes that index without a lock, and does not check what it reads back. So each kernel
gets separate files for each version of the code and each machine, and a checksum of those files.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import platform
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import codegen, config

_CORE = Path(__file__).parents[1]


def cpu_features() -> str:
    """Return the instruction sets that kernels are compiled for, as LLVM lists them."""
    chosen = config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if chosen is None else chosen)


def cache_name(function: Callable[..., Any]) -> str:
    """Return a unique name for a kernel, which changes whenever code that it can use is edited.

    A kernel may use code from any folder of core/, and from the folder that it is defined in.
    """
    folder = Path(inspect.getfile(function)).parent
    digest = _digest(_CORE if folder.is_relative_to(_CORE) else folder)
    return f"{function.__module__.replace('.', '_')}_{function.__name__}_{digest}"


@cache
def _digest(folder: Path) -> str:
    """Return a hash of the machine, the compiler, and the code in core/ and in this folder."""
    machine = platform.machine(), config.CPU_NAME or binding.get_host_cpu_name(), cpu_features()
    tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    options = int(config.OPT), config.BOUNDSCHECK
    digest = hashlib.sha256(repr((machine, tools, options)).encode())
    for each in dict.fromkeys([_CORE, folder]):
        for path in sorted(each.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class CacheEntry:
    """The files in which numba keeps the kernel of this ``name``."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._pattern = Path(folder), f"*.{name}-*.nb[ic]"
        self._checksum_path = self._folder / f"{name}.sha256"

    def discard_if_damaged(self) -> None:
        """Delete the files unless they match the recorded checksum."""
        if not self._is_sealed():
            for path in self._folder.glob(self._pattern):
                path.unlink(missing_ok=True)

    def seal(self) -> None:
        """Record the checksum of the files. If that fails, the cost is one more compilation."""
        if not self._is_sealed():
            with contextlib.suppress(OSError):
                self._checksum_path.write_bytes(self._checksum())

    def _is_sealed(self) -> bool:
        """Return whether a checksum is recorded and the files still match it."""
        try:
            return self._checksum_path.read_bytes() == self._checksum()
        except OSError:
            return False

    def _checksum(self) -> bytes:
        contents = (path.read_bytes() for path in sorted(self._folder.glob(self._pattern)))
        return hashlib.sha256(b"".join(contents)).hexdigest().encode()
