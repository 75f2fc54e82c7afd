"""Show warnings and progress on standard error, and handle signals, while a command runs."""

from __future__ import annotations

import contextlib
import logging
import signal
import warnings
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.text import Text

from streamgmm.io import remote
from streamgmm.mixture.text import printable


def say(console: Console, message: str | Text, style: str | None = None) -> None:
    """Print a message. Wrap it between words on a terminal, and keep it on one line elsewhere."""
    text = Text(printable(message)) if isinstance(message, str) else message
    console.print(text, style=style, soft_wrap=not console.is_terminal)


class Terminal(logging.Handler):
    """Prints warnings, progress and logs. Text from a user's files is never taken as markup."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.console, self.quiet = Console(stderr=True, highlight=False), quiet
        self.warned: set[str] = set()

    def warn(self, message: str) -> None:
        say(self.console, Text.assemble(("warning: ", "yellow"), printable(remote.redact(message))))

    def warn_once(self, message: object, *_: Any, **__: Any) -> None:
        """Print a warning unless it was printed before. This replaces ``warnings.showwarning``."""
        if str(message) not in self.warned:
            self.warned.add(str(message))
            self.warn(str(message))

    def inform(self, message: str) -> None:
        """Print a message, unless --quiet was given."""
        if not self.quiet:
            say(self.console, message)

    def emit(self, record: logging.LogRecord) -> None:
        self.inform(record.getMessage())


@contextlib.contextmanager
def terminal(quiet: bool = False) -> Iterator[Terminal]:
    """Yield the ``Terminal`` that prints a command's logs and warnings.

    Meanwhile SIGTERM acts like Ctrl-C, so that incomplete files are removed.
    """
    screen, logger = Terminal(quiet), logging.getLogger("streamgmm")
    logger.addHandler(screen)
    try:
        with warnings.catch_warnings(), handling(signal.default_int_handler, signal.SIGTERM):
            warnings.showwarning = screen.warn_once
            warnings.simplefilter("default", UserWarning)
            yield screen
    finally:
        logger.removeHandler(screen)


@contextlib.contextmanager
def handling(handler: Any, *numbers: signal.Signals) -> Iterator[None]:
    """Use ``handler`` for these signals inside a ``with`` block."""
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, former in before.items():
            signal.signal(number, former)
