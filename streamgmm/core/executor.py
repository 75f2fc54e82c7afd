"""Work side by side on this machine's cores. No result may depend on how many there are."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# The pool's own threads see no pool, so work within their work stays with them.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_WORTH_A_THREAD = 2e-4  # modelled seconds in kernels; below it, threads queue for the interpreter


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Within this, ``parallel_map`` may use so many. They start only when they are needed."""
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
    """As ``map``, for items that take about so many ``seconds`` each.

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
