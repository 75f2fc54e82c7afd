"""Values that stay where a pass made them: in this process, or on a cluster's workers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from streamgmm.core.threads import side_by_side
from streamgmm.engine.scheduling import off_the_workers_pool


class Held:
    """With a ``client``, the ``values`` are futures. What a lost worker held is computed again."""

    def __init__(self, values: Sequence[Any], client: Any = None) -> None:
        self._values, self._client = values, client
        self._batches: list[list[int]] = []

    def __len__(self) -> int:
        return len(self._values)

    def mapped(self, function: Callable[[Any], Any]) -> Held:
        """The ``function`` of each value, which stays where that is."""
        return self.joined(function, _only, len(self))

    def joined(self, each: Callable[[Any], Any], join: Callable[..., Any], count: int) -> Held:
        """Up to ``count`` values that stay too: a ``join`` of what ``each`` makes of a run."""
        count = min(count, len(self))
        edges = (len(self) * i // count for i in range(count + 1))
        runs = [self._values[start:stop] for start, stop in pairwise(edges)]
        if self._client is None:
            return Held(list(side_by_side(lambda run: join(*map(each, run)), runs)))
        client = self._client
        parts = (client.map(each, run, pure=False) for run in runs)
        return Held([client.submit(join, *run, pure=False) for run in parts], client)

    def here(self) -> Held:
        """The same values in this process."""
        return Held(list(self.gather(_only)))

    def gather(self, function: Callable[[Any], Any]) -> Iterator[Any]:
        """The ``function`` of each value in turn."""
        if self._client is None:
            return side_by_side(function, self._values)
        with off_the_workers_pool():
            self._batches = self._batches or self._by_thread()
            task = partial(_on_each, function)
            futures = [
                self._client.submit(task, *(self._values[i] for i in batch), pure=False)
                for batch in self._batches
            ]
            results: dict[int, Any] = {}
            for batch, found in zip(self._batches, self._client.gather(futures), strict=True):
                results.update(zip(batch, found, strict=True))
        return (results[i] for i in range(len(self)))

    def _by_thread(self) -> list[list[int]]:
        """A task for each thread of each worker, as the scheduler takes milliseconds for one."""
        for value in self._values:
            value.exception()  # waits, with no need for a default client
        holders, n_threads = self._client.who_has(self._values), self._client.nthreads()
        by_worker = defaultdict(list)
        for i, value in enumerate(self._values):
            by_worker[min(holders.get(value.key, ()), default=None)].append(i)
        return [
            own[thread :: n_threads.get(worker, 1)]
            for worker, own in by_worker.items()
            for thread in range(min(n_threads.get(worker, 1), len(own)))
        ]


def _on_each(function: Callable[[Any], Any], *values: Any) -> list[Any]:
    return [function(value) for value in values]


def _only(value: Any) -> Any:
    return value
