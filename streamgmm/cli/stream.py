"""``streamgmm stream``: its flags, its lines of scores, and its live status."""

from __future__ import annotations

import contextlib
import dataclasses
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

from streamgmm.cli import report
from streamgmm.cli.locks import is_within, sole_writer
from streamgmm.cli.options import given
from streamgmm.cli.terminal import Terminal, handling, terminal
from streamgmm.estimator.access import StateFile, state_of
from streamgmm.grouped.access import GroupedStateFile, models_of
from streamgmm.grouped.saving import holds_groups
from streamgmm.inputs.selection import Selection
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, Reporter, Request
from streamgmm.sources.loop import Loop
from streamgmm.sources.schemes import open_source

_STATUS_SECONDS = 0.5
_READING_FLAGS = (
    "columns",
    "exclude",
    "header",
    "skip_rows",
    "na_values",
    "decimal",
    "storage_options",
)


def run(
    source: str,
    state: str,
    follow: bool,
    scores: str | None,
    threshold: float,
    save_every: int,
    save_interval: float,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    if scores not in (None, "-") and is_within(str(scores), [source, state]):
        raise ValueError(f"Writing the scores to {scores} would change the source or the state.")
    fields = given(**{name: flags.pop(name) for name in ("weights", "sequence")})
    if "sequence" in fields and not source.startswith(("mqtt://", "mqtts://")):
        raise ValueError("--sequence is for MQTT. Files and stores resume exactly once without it.")
    asked = Selection.of(**{name: flags.pop(name) for name in _READING_FLAGS})
    grouping = given(**{name: flags.pop(name) for name in ("by", "max_groups")})
    with terminal(quiet) as screen, sole_writer(state), contextlib.ExitStack() as stack:
        others = given(**flags), asked.reading, fields
        is_grouped = "by" in grouping or holds_groups(state)
        kept = (
            GroupedStateFile(state, grouping, *others) if is_grouped else StateFile(state, *others)
        )
        selection = asked.for_model(kept.features, kept.reading)
        selection = dataclasses.replace(selection, weights=kept.fields.get("weights"), by=kept.by)
        reporter = Reporter(screen.warn, screen.inform, kept.n_skipped)
        sequence = kept.fields.get("sequence")
        request = Request(source, selection, reporter, follow, kept.positions, state, sequence)
        output = stack.enter_context(_scores_file(scores))
        opened = stack.enter_context(contextlib.closing(open_source(request)))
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
                report.print_model(kept.model, as_json)
        elif loop.is_stopping and not reporter.n_skipped:
            screen.inform("No rows arrived, so no state was saved.")
        else:
            raise ValueError(f"The source gave no usable rows ({skipped} were skipped).")


@contextlib.contextmanager
def _scores_file(path: str | None) -> Iterator[IO[str] | None]:
    if path in (None, "-"):
        yield sys.stdout if path else None
        return
    with open(str(path), "a", encoding="utf-8") as file:
        if os.path.isfile(file.name) and file.tell():
            with open(file.name, "rb") as written:
                written.seek(-1, os.SEEK_END)
                if written.read() != b"\n":  # a crash has cut a line short
                    file.write("\n")
        yield file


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
