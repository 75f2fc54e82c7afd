"""Runs ``streamgmm stream``: it writes each row's scores, and shows a live status."""

from __future__ import annotations

import contextlib
import json
import math
import os
import sys
from typing import IO, Any

from rich.text import Text

from streamgmm.access import models_of, state_of
from streamgmm.cli import report
from streamgmm.cli.locks import is_within, sole_writer
from streamgmm.cli.sources import live_display, resume, running
from streamgmm.cli.terminal import terminal
from streamgmm.core.exceptions import InputError
from streamgmm.grouped.saving import holds_groups, is_store, not_a_grid
from streamgmm.inputs.columns.times import written
from streamgmm.io import files
from streamgmm.learners.base import Learner
from streamgmm.learners.loop import Loop
from streamgmm.learners.streams import KeyedLearner, StreamLearner
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch


def run(
    source: str,
    state: str,
    scores: str | None,
    threshold: float,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Run ``streamgmm stream``. ``state`` and ``scores`` are the paths of the files it writes."""
    if scores not in (None, "-") and is_within(str(scores), [source, state]):
        raise InputError(f"Writing the scores to {scores} would change the source or the state.")
    with terminal(quiet) as screen, sole_writer(state), contextlib.ExitStack() as stack:
        output = sys.stdout if scores == "-" else None
        if scores and not output:
            output = stack.enter_context(files.appending(scores))
        loop = resume(state, _learner_type(state, flags), source, flags, screen)
        learner, opened = loop.state_file.learner, loop.source
        stack.callback(opened.close)
        first_row = 0 if learner.is_empty else learner.model.n_rows_
        writer = _ScoreWriter(output, opened.id_name, first_row, threshold) if output else None
        live = None if output and output.isatty() else live_display(screen)
        redraw = (lambda: live.update(_status(loop, writer), refresh=True)) if live else None
        with running(loop, live):
            loop.run(writer.write if writer else None, redraw)
        loop.check_has_rows()
        if learner.is_empty:
            screen.inform("No rows arrived, so no state was saved.")
            return
        skipped = f"{opened.reporter.n_skipped:,} skipped in all"
        screen.inform(f"Learned {loop.n_rows:,} rows ({skipped}). Saved {state}")
        if scores != "-":
            report.print_model(learner.model, as_json, screen.warned)


def _learner_type(state: str, flags: dict[str, Any]) -> type[Learner]:
    """Return the learner for one stream or for streams by key, as the flags or the state say."""
    if flags["n_components"] is None and not os.path.exists(state):
        raise InputError(f"There is no state at {state} yet. Give -k to start one.")
    if flags["by"] is None and not holds_groups(state):
        return StreamLearner
    if is_store(state):
        raise not_a_grid(state)
    return KeyedLearner


class _ScoreWriter:
    """Writes the --scores: a line of JSON with each row's label, density and tail probability."""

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


def _status(loop: Loop, writer: _ScoreWriter | None) -> Text:
    """Return the text of the live display."""
    learner, n_skipped = loop.state_file.learner, loop.source.reporter.n_skipped
    status = f"{loop.progress}  {n_skipped:,} skipped  {loop.n_unsaved:,} unsaved"
    status += f"  {writer.n_anomalies:,} anomalies" if writer else ""
    if learner.by and not learner.is_empty:
        status += f"  {len(models_of(learner.model)):,} keys"
    elif learner.is_empty or state_of(learner.model).mixture is None:
        status += "\nwaiting for rows"
    else:
        status += f"  log-likelihood {learner.model.lower_bound_:.4f}\n{learner.model.mixture_!r}"
    return Text(status, no_wrap=True)
