"""Start or connect to the dask cluster that a command runs on."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

from streamgmm.core.exceptions import InputError
from streamgmm.io import remote

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Keep a dask ``Client`` active in a ``with`` block, if --scheduler or --workers is given."""
    if scheduler and workers:
        raise InputError("Give --scheduler or --workers, not both.")
    if not (scheduler or workers):
        yield
        return
    distributed = remote.require("distributed", "Running on a cluster", "cluster")
    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except OSError:
            raise OSError(f"No dask scheduler answers at {scheduler}. Check the address.") from None
        except ValueError as error:
            raise InputError(f"--scheduler {scheduler} is not a valid address: {error}") from None
        yield
