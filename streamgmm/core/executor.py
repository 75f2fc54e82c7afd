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
# Threads do not speed up an item that spends less time than this in kernels, because of the GIL.
_MIN_SECONDS_FOR_THREADS = 2e-4


class Executor(Protocol):
    """Runs whole searches as tasks. A task is a pure function whose arguments can be pickled."""

    @property
    def n_workers(self) -> int:
        """How many tasks can run at once."""

    def scatter(self, value: Any) -> Any:
        """Send a value that many tasks share to the workers once, and return a handle to it."""

    def map(
        self, function: Callable[[Any, Item], Result], shared: Any, items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield ``function(value, item)`` in order. ``shared`` is the handle to ``value``."""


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
    """Yield ``function(item)`` for each item in order, using the open pool of threads if any.

    ``seconds`` estimates the time for one item; very quick items run in the calling thread. If the
    caller ``may_stop`` early, no more items are started than there are threads.
    """
    available, items = _pool.get(), iter(items)
    first = list(islice(items, 2)) if available and seconds >= _MIN_SECONDS_FOR_THREADS else []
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
