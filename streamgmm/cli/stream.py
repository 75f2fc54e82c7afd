"""``streamgmm stream``: its flags, its lines of scores, and its live status."""

from __future__ import annotations

import contextlib
import json
import math
import os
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
from streamgmm.cli.options import given
from streamgmm.cli.sources import resume
from streamgmm.cli.terminal import Terminal, handling, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.grouped.saving import holds_groups, is_store, not_a_grid
from streamgmm.inputs.columns.times import written
from streamgmm.io import files
from streamgmm.learners.base import Learner
from streamgmm.learners.loop import Loop
from streamgmm.learners.streams import KeyedLearner, StreamLearner
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, Reporter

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
    with terminal(quiet) as screen, sole_writer(state), contextlib.ExitStack() as stack:
        output = sys.stdout if scores == "-" else None
        if scores and not output:
            output = stack.enter_context(files.appending(scores))
        state_file, opened = resume(
            state, _learner_type(state, flags), source, follow, flags, screen
        )
        learner = state_file.learner
        stack.callback(opened.close)
        reporter = opened.reporter
        first_row = 0 if learner.is_empty else learner.model.n_rows_
        lines = _ScoreLines(output, opened.id_name, first_row, threshold) if output else None
        loop = Loop(opened, state_file, save_every, save_interval)
        with (
            handling(lambda *_: loop.stop(), signal.SIGINT, signal.SIGTERM),
            _live_status(screen, loop, learner, reporter, lines) as refresh,
        ):
            loop.run(lines.write if lines else None, refresh)
        skipped = f"{reporter.n_skipped:,}"
        if not learner.is_empty:
            screen.inform(f"Learned {loop.n_rows:,} rows ({skipped} skipped in all). Saved {state}")
            if scores != "-":
                report.print_model(learner.model, as_json, screen.warned)
        elif loop.is_stopping and not reporter.n_skipped:
            screen.inform("No rows arrived, so no state was saved.")
        else:
            raise InputError(f"The source gave no usable rows ({skipped} were skipped).")


def _learner_type(state: str, flags: dict[str, Any]) -> type[Learner]:
    flags = given(**flags)
    if "n_components" not in flags and not os.path.exists(state):
        raise InputError(f"There is no state at {state} yet. Give -k to start one.")
    if "by" not in flags and not holds_groups(state):
        return StreamLearner
    if is_store(state):
        raise not_a_grid(state)
    return KeyedLearner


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
    screen: Terminal, loop: Loop, learner: Learner, reporter: Reporter, lines: _ScoreLines | None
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
        live.update(Text(counts + _model_status(learner), no_wrap=True), refresh=True)
        shown_at = now

    with Live(
        console=screen.console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as live:
        yield refresh


def _model_status(learner: Learner) -> str:
    if learner.by and not learner.is_empty:
        return f"  {len(models_of(learner.model)):,} keys"
    mixture = None if learner.is_empty else state_of(learner.model).mixture
    if mixture is None:
        return "\nwaiting for rows"
    return f"  log-likelihood {learner.model.lower_bound_:.4f}\n{learner.model.mixture_!r}"
