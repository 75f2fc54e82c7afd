"""Standard error and signals, while a command runs."""

from __future__ import annotations

import contextlib
import logging
import signal
import warnings
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.text import Text

from streamgmm.inputs import remote
from streamgmm.mixture.text import printable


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
    """Warnings become single lines. SIGTERM unwinds as Ctrl-C does, so that files are tidied."""
    screen = Terminal(quiet)
    notices, logger = _Notices(screen), logging.getLogger("streamgmm")
    logger.addHandler(notices)
    try:
        with warnings.catch_warnings(), handling(signal.default_int_handler, signal.SIGTERM):
            warnings.showwarning = screen.warn
            warnings.simplefilter("default", UserWarning)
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
