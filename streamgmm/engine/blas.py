"""Keeps BLAS to one thread while a fit runs."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """A context manager that limits BLAS to one thread.

    The limit holds for the whole process, so the first to enter sets it and the last removes it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


@cache
def _controller() -> Any:
    """Find the BLAS libraries once, because that takes milliseconds."""
    return ThreadpoolController()


# The kernel uses no BLAS. The small factorisations between passes do, and idle BLAS
# threads would then spin on the cores that the next pass needs.
single_threaded_blas = _BlasLimit()
