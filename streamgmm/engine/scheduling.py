"""Where a graph runs: on the active cluster, or on this machine's threads."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import dask.base
import dask.system
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef
from threadpoolctl import ThreadpoolController

from streamgmm._version import __version__

Graph = dict[Any, Any]

_MOST_TICKS = 200  # progress markers in one pass on a cluster


class Scheduler:
    """Dask's own choice, except that data which only this process can read stays here."""

    def __init__(self, portable: bool) -> None:
        self._get = dask.base.get_scheduler() or dask.threaded.get
        self.client: Any = getattr(self._get, "__self__", None)
        in_other_processes = "multiprocessing" in self._get.__module__
        if not hasattr(self.client, "scheduler_info"):
            self.client = None
        if not portable and (self.client is not None or in_other_processes):
            self._get, self.client = dask.threaded.get, None
        if self.client is not None:
            _check_versions(self.client)

    @property
    def is_default(self) -> bool:
        return self._get is dask.threaded.get

    @property
    def n_threads(self) -> int:
        if self.client is None:
            return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
        return max(sum(self.client.nthreads().values()), 1)

    def compute(
        self,
        graph: Graph,
        keys: Any,
        shares: Mapping[Any, float] | None = None,
        advance: Callable[[float], None] | None = None,
    ) -> Any:
        """Compute ``keys``. As each key of ``shares`` finishes, ``advance`` is told its share."""
        if not (shares and advance):
            return self._get(graph, keys)
        if self.client is not None:
            return self._compute_on_cluster(graph, keys, shares, advance)
        if not self.is_default:
            return self._get(graph, keys)

        def finished(key: Any, *_: Any) -> None:
            if key in shares:
                advance(shares[key])

        return self._get(
            graph, keys, callbacks=[*Callback.active, (None, None, None, finished, None)]
        )

    def _compute_on_cluster(
        self, graph: Graph, key: Any, shares: Mapping[Any, float], advance: Callable[[float], None]
    ) -> Any:
        """Progress is read off empty marker tasks: futures of the real ones would
        pin their results.
        """
        from distributed import as_completed

        watched = list(shares)[:: -(-len(shares) // _MOST_TICKS)]
        ticks = {(f"tick-{each[0]}", *each[1:]): each for each in watched}
        graph = graph | {tick: Task(tick, _nothing, TaskRef(each)) for tick, each in ticks.items()}
        result, *markers = self.client.get(graph, [key, *ticks], sync=False)
        try:
            for future in as_completed([result, *markers], loop=self.client.loop):
                if future is result:
                    break
                advance(1 / len(markers))
            return result.result()
        finally:
            for future in (result, *markers):
                future.release()


def _nothing(_: object) -> None:
    pass


class ClusterError(ImportError):
    """The cluster cannot run this version's tasks."""


def version_mismatch(found: str | None, where: str, wanted: str = __version__) -> ClusterError:
    has = f"streamgmm {found}" if found else "no streamgmm"
    return ClusterError(
        f"{where} has {has}, but the client has {wanted}. "
        "Install the same version on the scheduler and on every worker."
    )


def _check_versions(client: Any) -> None:
    def installed() -> str | None:  # nested, so that it is pickled by value
        try:
            import streamgmm

            return str(streamgmm.__version__)
        except (ImportError, AttributeError):
            return None

    answers = client.run(installed, on_error="ignore")  # a worker may be leaving
    versions = {f"The worker {address}": found for address, found in answers.items()}
    versions["The scheduler"] = client.run_on_scheduler(installed)
    for where, found in versions.items():
        if found != __version__:
            raise version_mismatch(found, where)


class _BlasLimit:
    """The limit is for the whole process, so the first thread in sets it and the
    last restores it.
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
    """Finding the libraries takes milliseconds; NumPy and SciPy are loaded by now."""
    return ThreadpoolController()


# The kernel uses no BLAS. The small factorisations between passes do, and idle BLAS
# threads would then spin on the cores that the next pass needs.
single_threaded_blas = _BlasLimit()
