"""Values that stay where a pass made them: in this process, or on a cluster's workers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from streamgmm.core.exceptions import DataChangedError
from streamgmm.core.executor import parallel_map
from streamgmm.engine.scheduling import off_the_workers_pool


class Persisted:
    """A list of ``values``. With a ``client`` they are futures, which dask recomputes if lost."""

    def __init__(self, values: Sequence[Any], client: Any = None) -> None:
        self._values, self._client = values, client
        self._batches: list[list[int]] = []

    def __len__(self) -> int:
        return len(self._values)

    def mapped(self, function: Callable[[Any], Any]) -> Persisted:
        """Apply a function to each value, and keep the results where the values are."""
        if self._client is None:
            return Persisted(list(self.gather(function)))
        return Persisted(self._client.map(function, self._values, pure=False), self._client)

    def joined(
        self, each: Callable[[Any], Any], groups: Sequence[tuple[Callable[..., Any], list[int]]]
    ) -> Persisted:
        """Combine the values into one new value for each group, after applying ``each`` to them.

        A group is a pair: a function that combines values, and the indices of those values.
        """
        if self._client is None:  # It makes one group at a time, so that little is held twice.

            def of_group(group: tuple[Callable[..., Any], list[int]]) -> Any:
                return group[0](*(each(self._values[i]) for i in group[1]))

            return Persisted(list(parallel_map(of_group, groups)))
        parts = self._client.map(each, self._values, pure=False)
        submit = partial(self._client.submit, pure=False)
        futures = [submit(join, *(parts[i] for i in at)) for join, at in groups]
        return Persisted(futures, self._client)

    def verified(self) -> Persisted:
        """Turn (fingerprint, value) pairs into values.

        If dask recomputes a lost pair and its fingerprint differs, the data has changed: an error.
        """
        if self._client is None:
            return self.mapped(itemgetter(1))
        marks = list(self.gather(itemgetter(0)))
        futures = self._client.map(_if_unchanged, self._values, marks, pure=False)
        return Persisted(futures, self._client)

    def here(self) -> Persisted:
        """Bring the values to this process."""
        return Persisted(list(self.gather(_itself)))

    def gather(self, function: Callable[[Any], Any]) -> Iterator[Any]:
        """Yield a function's result for each value in order."""
        if self._client is None:
            return parallel_map(function, self._values)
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
        """Group the values' indices into one task per worker thread, as each task has a cost."""
        for value in self._values:
            value.exception()  # This waits, and needs no default client.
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


def _itself(value: Any) -> Any:
    return value


def _if_unchanged(pair: tuple[int, Any], fingerprint: int) -> Any:
    """Return the value of a (fingerprint, value) pair, if its fingerprint is the expected one."""
    if pair[0] != fingerprint:
        raise DataChangedError("the values differ")
    return pair[1]
