"""Where the tasks of a search run, and the threads that share the work within a task.

No result may depend on the number of workers, or on the order in which they finish.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# The pool's own threads see no pool, so a task that calls ``parallel_map`` does that work itself.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
# An item that spends fewer seconds in kernels gains nothing, as threads wait for the interpreter.
_WORTH_A_THREAD = 2e-4


class Executor(Protocol):
    """Runs whole searches as tasks. Each is a pure function, and all of its arguments pickle."""

    @property
    def n_workers(self) -> int:
        """How many tasks can run at once."""

    def scatter(self, value: Any) -> Any:
        """Send a value that many tasks share to the workers once, and return a handle to it."""

    def map(
        self, function: Callable[[Any, Item], Result], shared: Any, items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield ``function(value, item)`` for each item in order, where ``shared`` is a handle."""


class Threads:
    """The executor on this machine. It uses the pool that ``threads`` has opened, if any."""

    @property
    def n_workers(self) -> int:
        available = _pool.get()
        return available[1] if available else 1

    def scatter(self, value: Any) -> Any:
        return value

    def map(
        self, function: Callable[[Any, Item], Result], shared: Any, items: Iterable[Item]
    ) -> Iterator[Result]:
        return parallel_map(partial(function, shared), items)


THREADS = Threads()


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Open a pool of this many threads for ``parallel_map``. They start when first needed."""
    pool = ThreadPoolExecutor(count, "streamgmm")
    token = _pool.set((pool, count) if count > 1 else None)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    seconds: float = math.inf,
    may_stop: bool = False,
) -> Iterator[Result]:
    """Do what ``map`` does, on the open pool if each item takes enough ``seconds`` to gain by it.

    If the caller ``may_stop`` early, no more items are begun than there are threads.
    """
    available, items = _pool.get(), iter(items)
    first = list(islice(items, 2)) if available and seconds >= _WORTH_A_THREAD else []
    items = chain(first, items)
    if not available or len(first) < 2:
        yield from map(function, items)
        return
    (pool, count), running = available, deque[Future[Result]]()
    try:
        while True:
            room = count - len(running) if may_stop else None
            running.extend(pool.submit(function, each) for each in islice(items, room))
            if not running:
                return
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
