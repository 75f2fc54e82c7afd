"""What a command runs within: the terminal, the cluster, and the locks on its files."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from typing import Any

import filelock
from rich.console import Console
from rich.text import Text

from streamgmm._text import printable
from streamgmm.inputs import files, remote
from streamgmm.storage import document

_CONNECT_SECONDS = 10


class Terminal:
    """Standard error: progress and warnings. Text from users' files is never taken as markup."""

    def __init__(self, quiet: bool) -> None:
        self.console, self.quiet = Console(stderr=True, highlight=False), quiet

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        self.console.print(
            Text.assemble(("warning: ", "yellow"), printable(remote.redact(str(message)))),
            soft_wrap=True,
        )

    def inform(self, message: str) -> None:
        if not self.quiet:
            self.console.print(Text(printable(message)), soft_wrap=True)


class _Notices(logging.Handler):
    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self._terminal = terminal

    def emit(self, record: logging.LogRecord) -> None:
        self._terminal.inform(record.getMessage())


@contextlib.contextmanager
def terminal(quiet: bool = False) -> Iterator[Terminal]:
    """Warnings become single lines, and SIGTERM unwinds as Ctrl-C does, so that
    files are tidied.
    """
    screen = Terminal(quiet)
    notices, logger = _Notices(screen), logging.getLogger("streamgmm")
    logger.addHandler(notices)
    try:
        with warnings.catch_warnings(), handling(signal.default_int_handler, signal.SIGTERM):
            warnings.showwarning = screen.warn
            warnings.filterwarnings("always", category=UserWarning, module="streamgmm")
            yield screen
    finally:
        logger.removeHandler(notices)


@contextlib.contextmanager
def handling(handler: Any, *numbers: signal.Signals) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, former in before.items():
            signal.signal(number, former)


@contextlib.contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """An active ``Client``, if either flag asks for one."""
    if scheduler and workers:
        raise ValueError("Give --scheduler or --workers, not both.")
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
        yield


@contextlib.contextmanager
def sole_writer(path: str) -> Iterator[None]:
    """Hold a model file's lock. The system releases it however the process ends."""
    files.check_writable(path)
    lock = filelock.FileLock(_lock_path(path))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another streamgmm process is writing {path}. Stop it, or use another file."
        ) from None
    try:
        files.remove_partials(path)
        yield
    finally:
        lock.release()


def check_model_target(path: str) -> None:
    """A model may replace an earlier model, unless a stream is keeping that current."""
    files.check_writable(path)
    if os.path.exists(path) and not (
        os.path.isfile(path) and (not os.path.getsize(path) or document.is_model(path))
    ):
        raise ValueError(
            f"{path} exists and is not a streamgmm model. Choose another path, or delete it."
        )
    if os.path.exists(_lock_path(path)):
        with sole_writer(path):
            pass


def _lock_path(path: str) -> str:
    return os.path.realpath(path) + ".lock"


def is_within(path: str, others: tuple[str, ...] | list[str]) -> bool:
    """Whether writing ``path`` would change one of the ``others``, or remove it."""
    mine = os.path.realpath(path) + os.sep
    theirs = [os.path.realpath(each) + os.sep for each in others]
    return any(mine.startswith(each) or each.startswith(mine) for each in theirs)


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
