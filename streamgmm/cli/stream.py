"""``streamgmm stream``: poll, learn, score and save, until the source ends or a signal comes."""

from __future__ import annotations

import contextlib
import json
import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import IO, Any

from rich.live import Live
from rich.text import Text

from streamgmm import _text
from streamgmm.cli import report
from streamgmm.cli.surroundings import Terminal, given, handling, is_within, sole_writer, terminal
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.estimator import GaussianMixture, load
from streamgmm.inputs.selection import Selection, listing
from streamgmm.online.feeding import Scores
from streamgmm.sources.base import Batch, Reporter, Request, StreamSource
from streamgmm.sources.schemes import open_source

_MOST_POSITIONS = 64  # sources that one state remembers its place in
_STATUS_SECONDS = 0.5


def run(
    source: str,
    state: str,
    follow: bool,
    columns: list[str] | None,
    storage_options: Any,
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
    reading = given(**{name: flags.pop(name) for name in ("na_values", "decimal")})
    with terminal(quiet) as screen, sole_writer(state), contextlib.ExitStack() as stack:
        model = _model(state, given(**flags))
        saved = model._source = {"positions": [], "n_skipped": 0, **(model._source or {})}
        saved["reading"] = saved.get("reading", {}) | reading
        saved["fields"] = saved.get("fields", {}) | fields
        selection = Selection(
            tuple(columns) if columns else None,
            saved["fields"].get("weights"),
            storage_options=storage_options,
            na_values=tuple(saved["reading"].get("na_values", ())),
            decimal=saved["reading"].get("decimal"),
            expected_names=model._features,
        )
        reporter = Reporter(screen.warn, screen.inform)
        reporter.n_skipped = saved["n_skipped"]
        if "sequence" in fields and not source.startswith(("mqtt://", "mqtts://")):
            raise ValueError(
                "--sequence is for MQTT. Files and stores resume exactly once without it."
            )
        output = stack.enter_context(_scores_file(scores))
        rows = stack.enter_context(
            contextlib.closing(
                open_source(
                    Request(
                        source,
                        selection,
                        reporter,
                        follow,
                        saved["positions"],
                        state,
                        saved["fields"].get("sequence"),
                    )
                )
            )
        )
        runner = _Runner(model, rows, state, output, threshold)
        runner.run(screen, save_every, save_interval)
        if not (model._stream or model._result):
            if runner.stopping and not reporter.n_skipped:
                screen.inform("No rows arrived, so no state was saved.")
                return
            raise ValueError(
                f"The source gave no usable rows ({reporter.n_skipped:,} were skipped)."
            )
        screen.inform(
            f"Learned {runner.n_rows:,} rows ({reporter.n_skipped:,} skipped in all). Saved {state}"
        )
        if scores != "-":
            report.print_model(model, as_json)


def _model(state: str, arguments: dict[str, Any]) -> GaussianMixture:
    if not os.path.exists(state):
        if "n_components" not in arguments:
            raise ValueError(f"There is no state at {state} yet. Give -k to start one.")
        return GaussianMixture(**arguments)
    model = load(state).set_params(**arguments)
    model._stream_for(model.n_features_in_)  # refuses a change of K before anything is read
    return model


@contextlib.contextmanager
def _scores_file(path: str | None) -> Iterator[IO[str] | None]:
    if path in (None, "-"):
        yield sys.stdout if path else None
        return
    with open(str(path), "a", encoding="utf-8") as file:
        if os.path.isfile(file.name) and file.tell():
            with open(file.name, "rb") as written:
                written.seek(-1, os.SEEK_END)
                file.write(
                    "" if written.read() == b"\n" else "\n"
                )  # a crash may have cut a line short
        yield file


class _Runner:
    def __init__(
        self,
        model: GaussianMixture,
        source: StreamSource,
        state: str,
        output: IO[str] | None,
        threshold: float,
    ) -> None:
        self._model, self._source, self._state = model, source, state
        self._output, self._threshold = output, threshold
        self._first_row = model.n_rows_ if model._stream or model._result else 0
        self.n_rows = self._n_anomalies = 0
        self.stopping = False

    def run(self, screen: Terminal, save_every: int, save_interval: float) -> None:
        """Signals only set a flag, so that a save never sees a batch half learned."""
        source, began = self._source, time.monotonic()
        saved_rows, saved_at, shown_at, saved_skipped = 0, began, began, source.reporter.n_skipped
        with contextlib.ExitStack() as stack:
            stack.enter_context(handling(self._stop, signal.SIGINT, signal.SIGTERM))
            stack.enter_context(single_threaded_blas())
            shown = (
                screen.console.is_terminal
                and not screen.quiet
                and not (self._output and self._output.isatty())
            )
            live = shown and stack.enter_context(
                Live(
                    console=screen.console,
                    transient=True,
                    auto_refresh=False,
                    redirect_stdout=False,
                )
            )
            while not self.stopping and (batch := self._poll()) is not None:
                self._learn(batch)
                now = time.monotonic()
                changed = (self.n_rows, source.reporter.n_skipped) != (
                    saved_rows,
                    saved_skipped,
                ) or source.has_unsaved
                if (
                    source.needs_saving
                    or self.n_rows >= saved_rows + save_every
                    or (changed and now >= saved_at + save_interval)
                ):
                    self._save()
                    saved_rows, saved_at, saved_skipped = (
                        self.n_rows,
                        time.monotonic(),
                        source.reporter.n_skipped,
                    )
                if live and now >= shown_at + _STATUS_SECONDS:
                    live.update(self._status(now - began, self.n_rows - saved_rows), refresh=True)
                    shown_at = now
            self._save()

    def _stop(self, *_: Any) -> None:
        self.stopping = True

    def _poll(self) -> Batch | None:
        try:
            return self._source.poll()
        except (OSError, ValueError):
            self._save()  # what was learned is sound
            raise

    def _learn(self, batch: Batch) -> None:
        model, source = self._model, self._source
        if batch.ids:
            batch = source.usable(batch, gaps_allowed=model.missing == "marginalize")
        if not batch.ids:
            return
        if model._features and source.features and source.features != model._features:
            raise ValueError(
                f"The state is of {listing(model._features)}, "
                f"but the source gives {listing(source.features)}."
            )
        scores = model._learn(batch.locations, batch.weights, scored=self._output is not None)
        model._features = model._features or source.features
        first, self.n_rows = self._first_row + self.n_rows, self.n_rows + len(batch.ids)
        if scores and self._output:
            try:
                self._output.write("".join(self._records(first, batch.ids, scores)))
                self._output.flush()
            except BrokenPipeError:
                self._save()
                raise

    def _records(self, first: int, ids: list[Any], scores: Scores) -> Iterator[str]:
        self._n_anomalies += int((scores.tail_probability < self._threshold).sum())
        results = zip(ids, *(each.tolist() for each in scores), strict=True)
        for row, (key, label, density, tail) in enumerate(results, first):
            values = (None, None, None) if math.isnan(density) else (label, density, tail)
            record = {
                "row": row,
                self._source.id_name: key,
                **dict(zip(scores._fields, values, strict=True)),
            }
            yield json.dumps(record | {"anomaly": tail < self._threshold}) + "\n"

    def _save(self) -> None:
        model, position = self._model, self._source.position()
        if model._source is not None and (model._stream or model._result):
            others = [
                each
                for each in model._source["positions"]
                if not position or each["source"] != position["source"]
            ]
            model._source["positions"] = [*others, *filter(None, [position])][-_MOST_POSITIONS:]
            model._source["n_skipped"] = self._source.reporter.n_skipped
            model.save(self._state)
        self._source.saved()

    def _status(self, seconds: float, unsaved: int) -> Text:
        model = self._model
        counts = (
            f"{self.n_rows:,} rows  {self.n_rows / seconds:,.0f} rows/s  "
            f"{self._source.reporter.n_skipped:,} skipped  {unsaved:,} unsaved"
        )
        counts += f"  {self._n_anomalies:,} anomalies" if self._output else ""
        if not model.__sklearn_is_fitted__():
            return Text(f"{counts}\nwaiting for rows")
        table = _text.as_text(model.mixture_._gaussians, model._features)
        return Text(f"{counts}  log-likelihood {model.lower_bound_:.4f}\n{table}", no_wrap=True)
