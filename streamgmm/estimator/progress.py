"""Shows how a fit is going: a live bar on a terminal, plain lines elsewhere."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from streamgmm.batch.fit import PassEvent, ProgressListener

_QUIET_SECONDS = 10  # If nothing was printed for this long, the end of any pass prints a line.
_LONG_SECONDS = 30  # If nothing was printed for this long, a running pass prints its progress.


class _LineListener(ProgressListener):
    """Prints a line after each of the first ``interval`` passes, then every ``interval`` passes."""

    def __init__(self, callback: Any, console: Any, interval: int) -> None:
        super().__init__(callback)
        self._console, self._interval = console, interval
        self._heading, self._done, self._last = "", 0.0, time.monotonic()
        self.advance = self._advance

    def begin(self, stage: str, number: int | None) -> None:
        self._heading, self._done = _heading(stage, number), 0.0

    def _advance(self, fraction: float) -> None:
        """Note that another ``fraction`` of the pass is done."""
        self._done += fraction
        if time.monotonic() > self._last + _LONG_SECONDS:
            self._print(f"{self._heading}: {self._done:.0%}")

    def passed(self, event: PassEvent) -> None:
        if (
            event.number <= self._interval
            or event.number % self._interval == 0
            or time.monotonic() > self._last + _QUIET_SECONDS
        ):
            self._print(f"{self._heading}: {_rate_and_likelihood(event)}")
        super().passed(event)

    def _print(self, line: str) -> None:
        self._console.print(line, markup=False, highlight=False, soft_wrap=True)
        self._last = time.monotonic()


class _BarListener(ProgressListener):
    """Shows a live progress bar, with the rows per second and the log-likelihood."""

    def __init__(self, callback: Any, bar: Any, n_rows: int | None) -> None:
        super().__init__(callback)
        self._bar, self._n_rows = bar, n_rows
        self._task, self._likelihood = bar.add_task("starting", total=None, figures=""), ""
        self._began, self._done, self._is_pass = 0.0, 0.0, False
        self.advance = self._advance

    def begin(self, stage: str, number: int | None) -> None:
        self._began, self._done = time.perf_counter(), 0.0
        heading, total = _heading(stage, number), None if stage == "search" else 1.0
        self._is_pass = bool(number)
        figures = self._bar.tasks[0].fields["figures"]
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(heading, total=total, figures=figures)

    def _advance(self, fraction: float) -> None:
        """Note that another ``fraction`` of the pass is done."""
        self._done += fraction
        rate = ""
        if self._n_rows and self._is_pass:
            rate = _rate(self._done * self._n_rows, time.perf_counter() - self._began)
        self._bar.update(self._task, completed=self._done, figures=rate + self._likelihood)

    def passed(self, event: PassEvent) -> None:
        self._n_rows, self._likelihood = event.n_rows, _likelihood(event)
        self._bar.update(self._task, figures=_rate_and_likelihood(event))
        super().passed(event)


def _heading(stage: str, number: int | None) -> str:
    """Return the name of the current work. ``number`` is that of the pass, if it is a pass."""
    if number:
        return f"pass {number} ({stage})"
    return "searching the sample" if stage == "search" else stage


def _rate(rows: float, seconds: float) -> str:
    rate = rows / max(seconds, 1e-9)
    return f"{rate / 1e6:.1f}M rows/s" if rate >= 1e6 else f"{rate:,.0f} rows/s"


def _likelihood(event: PassEvent) -> str:
    return "" if event.log_likelihood is None else f", log-likelihood {event.log_likelihood:.6f}"


def _rate_and_likelihood(event: PassEvent) -> str:
    return _rate(event.n_rows, event.seconds) + _likelihood(event)


@contextlib.contextmanager
def reporting(
    callback: Any, console: Any, interval: int, n_rows: int | None
) -> Iterator[ProgressListener]:
    """Yield a listener that calls ``callback``, and shows progress if there is a ``console``.

    A terminal or a notebook gets a bar. Any other output gets a line every ``interval`` passes.
    """
    if console is None:
        yield ProgressListener(callback)
    elif not (console.is_terminal or console.is_jupyter):
        yield _LineListener(callback, console, interval)
    else:
        from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

        columns = (
            TextColumn("{task.description}"),
            BarColumn(16),
            TimeRemainingColumn(compact=True),
            TextColumn("{task.fields[figures]}"),
        )
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            yield _BarListener(callback, bar, n_rows)
