"""``streamgmm stream``: its flags, its lines of scores, and its live status."""

from __future__ import annotations

import contextlib
import json
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from typing import IO, Any

from rich.live import Live
from rich.text import Text

from streamgmm.access import models_of, state_of
from streamgmm.cli import report
from streamgmm.cli.locks import is_within, sole_writer
from streamgmm.cli.sources import resumed
from streamgmm.cli.terminal import Terminal, handling, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.access import StateFile
from streamgmm.grouped.access import GroupedStateFile
from streamgmm.grouped.saving import holds_groups
from streamgmm.inputs.columns.times import written
from streamgmm.io import files
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, Reporter
from streamgmm.sources.loop import Loop

_STATUS_SECONDS = 0.5


def run(
    source: str,
    state: str,
    follow: bool,
    scores: str | None,
    threshold: float,
    save_every: int,
    save_interval: float | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    if scores not in (None, "-") and is_within(str(scores), [source, state]):
        raise InputError(f"Writing the scores to {scores} would change the source or the state.")

    def keeper(arguments: dict[str, Any], grouping: dict[str, Any], *others: Any) -> StateFile:
        if "by" in grouping or holds_groups(state):
            return GroupedStateFile(state, arguments, grouping, *others)
        return StateFile(state, arguments, *others)

    with terminal(quiet) as screen, sole_writer(state), contextlib.ExitStack() as stack:
        output = sys.stdout if scores == "-" else None
        if scores and not output:
            output = stack.enter_context(files.appending(scores))
        kept, opened = resumed(source, follow, flags, keeper, screen)
        stack.callback(opened.close)
        reporter = opened.reporter
        first_row = 0 if kept.is_empty else kept.model.n_rows_
        lines = _ScoreLines(output, opened.id_name, first_row, threshold) if output else None
        loop = Loop(opened, kept, save_every, save_interval)
        with (
            handling(lambda *_: loop.stop(), signal.SIGINT, signal.SIGTERM),
            _live_status(screen, loop, kept, reporter, lines) as refresh,
        ):
            loop.run(lines.write if lines else None, refresh)
        skipped = f"{reporter.n_skipped:,}"
        if not kept.is_empty:
            screen.inform(f"Learned {loop.n_rows:,} rows ({skipped} skipped in all). Saved {state}")
            if scores != "-":
                report.print_model(kept.model, as_json, screen.warned)
        elif loop.is_stopping and not reporter.n_skipped:
            screen.inform("No rows arrived, so no state was saved.")
        else:
            raise InputError(f"The source gave no usable rows ({skipped} were skipped).")


class _ScoreLines:
    """Writes a line of JSON for each row."""

    def __init__(self, file: IO[str], id_name: str, first_row: int, threshold: float) -> None:
        self.file, self.n_anomalies = file, 0
        self._id_name, self._row, self._threshold = id_name, first_row, threshold

    def write(self, batch: Batch, scores: RowScores) -> None:
        lines = []
        rows = zip(batch.ids, *(each.tolist() for each in scores), strict=True)
        for i, (name, label, density, tail) in enumerate(rows):
            is_scored, is_anomaly = not math.isnan(density), tail < self._threshold
            record = {
                "row": self._row,
                self._id_name: name,
                **({"key": batch.keys.at(i)} if batch.keys else {}),
                **({} if batch.times is None else {"time": written(batch.times[i])}),
                "label": label if is_scored else None,
                "log_density": density if is_scored else None,
                "tail_probability": tail if is_scored else None,
                "anomaly": is_anomaly,
            }
            lines.append(json.dumps(record) + "\n")
            self._row += 1
            self.n_anomalies += is_anomaly
        self.file.write("".join(lines))
        self.file.flush()


@contextlib.contextmanager
def _live_status(
    screen: Terminal, loop: Loop, kept: StateFile, reporter: Reporter, lines: _ScoreLines | None
) -> Iterator[Callable[[], None] | None]:
    """A function that redraws the status now and then, if there is a terminal free for it."""
    if screen.quiet or not screen.console.is_terminal or (lines and lines.file.isatty()):
        yield None
        return
    began = shown_at = time.monotonic()

    def refresh() -> None:
        nonlocal shown_at
        if (now := time.monotonic()) < shown_at + _STATUS_SECONDS:
            return
        counts = (
            f"{loop.n_rows:,} rows  {loop.n_rows / (now - began):,.0f} rows/s  "
            f"{reporter.n_skipped:,} skipped  {loop.n_unsaved:,} unsaved"
        )
        counts += f"  {lines.n_anomalies:,} anomalies" if lines else ""
        live.update(Text(counts + _model_status(kept), no_wrap=True), refresh=True)
        shown_at = now

    with Live(
        console=screen.console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as live:
        yield refresh


def _model_status(kept: StateFile) -> str:
    if kept.by and not kept.is_empty:
        return f"  {len(models_of(kept.model)):,} keys"
    mixture = None if kept.is_empty else state_of(kept.model).mixture
    if mixture is None:
        return "\nwaiting for rows"
    return f"  log-likelihood {kept.model.lower_bound_:.4f}\n{kept.model.mixture_!r}"
