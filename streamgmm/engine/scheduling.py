"""Where a graph runs: on the active cluster, or on this machine's threads."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask.base
import dask.local
import dask.system
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef

from streamgmm._version import __version__

Graph = dict[Any, Any]

_MOST_MARKERS = 200  # A pass on a cluster reports its progress at most this many times.


class Scheduler:
    """Runs graphs on dask's current scheduler. ``compute(graph, keys)`` returns those values.

    Data that is not ``portable`` can be read only by this process, so its tasks run on threads.
    """

    def __init__(self, portable: bool) -> None:
        # dask would import distributed to look for a client, which cannot exist without it.
        may_be_set = "distributed" in sys.modules or dask.config.get("scheduler", None)
        self.compute = (may_be_set and dask.base.get_scheduler()) or dask.threaded.get
        if not (portable or _shares_memory(self.compute)):
            self.compute = _on_own_threads
        owner = getattr(self.compute, "__self__", None)
        self.client: Any = owner if hasattr(owner, "scheduler_info") else None
        if self.client is not None:
            _check_versions(self.client)

    @property
    def is_default(self) -> bool:
        """Whether tasks run on dask's threaded scheduler."""
        return self.compute in (dask.threaded.get, _on_own_threads)

    @property
    def n_threads(self) -> int:
        if self.client is None:
            return n_local_threads()
        return max(sum(self.client.nthreads().values()), 1)

    def reduce(
        self,
        graph: Graph,
        key: Any,
        fractions: Mapping[Any, float],
        advance: Callable[[float], None] | None,
        held: Sequence[Any] = (),
    ) -> tuple[Any, list[Any]]:
        """Return the value of ``key``, and the values or the futures of the ``held`` keys.

        ``fractions`` maps dask keys to their shares of the work. When one of those tasks finishes,
        ``advance`` is called with its share.
        """
        if self.client is not None:
            return self._reduce_on_cluster(graph, key, list(held), fractions, advance)
        options = {}
        if advance and self.is_default:

            def finished(key: Any, *_: Any) -> None:
                if key in fractions:
                    advance(fractions[key])

            options["callbacks"] = [*Callback.active, (None, None, None, finished, None)]
        result, *values = self.compute(graph, [key, *held], **options)
        return result, values

    def _reduce_on_cluster(
        self,
        graph: Graph,
        key: Any,
        held: list[Any],
        fractions: Mapping[Any, float],
        advance: Callable[[float], None] | None,
    ) -> tuple[Any, list[Any]]:
        """Do what ``reduce`` does, on a cluster.

        Progress comes from empty marker tasks, since watching the real ones would keep their
        results in memory.
        """
        from distributed import as_completed

        watched = list(fractions)[:: -(-len(fractions) // _MOST_MARKERS)] if advance else []
        markers_of = {(f"marker-{each[0]}", *each[1:]): each for each in watched}
        graph = graph | {
            marker: Task(marker, _nothing, TaskRef(each)) for marker, each in markers_of.items()
        }
        (result, *markers), values = self.client.get(graph, [[key, *markers_of], held], sync=False)
        try:
            with off_the_workers_pool():
                for future in as_completed([result, *markers], loop=self.client.loop):
                    if future is result or advance is None:
                        break
                    advance(1 / len(markers))
                return result.result(), values
        except BaseException:
            markers += values
            raise
        finally:
            for future in (result, *markers):
                future.release()


def _shares_memory(get: Any) -> bool:
    """Return whether a scheduler is known to run its tasks in this process."""
    if get is dask.threaded.get:
        return isinstance(dask.config.get("pool", None), ThreadPoolExecutor | None)
    if isinstance(get, partial) and get.args:  # This is dask's wrapper for an executor.
        return isinstance(getattr(get.args[0], "__self__", None), ThreadPoolExecutor)
    return get is dask.local.get_sync


def n_local_threads() -> int:
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def _on_own_threads(graph: Graph, keys: Any, **options: Any) -> Any:
    """Run a graph on a new pool of threads, whatever pool dask is configured to use."""
    with ThreadPoolExecutor(n_local_threads(), "streamgmm") as pool:
        return dask.threaded.get(graph, keys, pool=pool, **options)


@contextlib.contextmanager
def off_the_workers_pool() -> Iterator[None]:
    """Inside a task, free the worker's thread while it waits, as other tasks may need it."""
    from distributed import rejoin, secede

    with contextlib.ExitStack() as stack:
        # These errors mean that this is not a task, or that its thread is already freed.
        with contextlib.suppress(ValueError, AttributeError, KeyError):
            secede()
            stack.callback(rejoin)
        yield


def _nothing(_: object) -> None:
    """Do nothing. A marker task runs this, only to show that its dependency has finished."""


class ClusterError(ImportError):
    """The cluster cannot run this version's tasks."""


def version_mismatch(found: str | None, where: str, wanted: str = __version__) -> ClusterError:
    """Return the error for a worker or scheduler that has another version of streamgmm."""
    has = f"streamgmm {found}" if found else "no streamgmm"
    return ClusterError(
        f"{where} has {has}, but the client has {wanted}. "
        "Install the same version on the scheduler and on every worker."
    )


def _check_versions(client: Any) -> None:
    """Raise an error unless the scheduler and all workers have this version of streamgmm."""

    def installed() -> str | None:  # A nested function is pickled by value.
        try:
            return str(importlib.import_module("streamgmm").__version__)
        except (ImportError, AttributeError):
            return None

    answers = client.run(installed, on_error="ignore")  # A worker may be leaving.
    versions = {f"The worker {address}": found for address, found in answers.items()}
    versions["The scheduler"] = client.run_on_scheduler(installed)
    for where, found in versions.items():
        if found != __version__:
            raise version_mismatch(found, where)
