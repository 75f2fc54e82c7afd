"""Runs ``streamgmm monitor``: it sends the alarms, looks for silent sensors, and shows a table."""

from __future__ import annotations

import contextlib
import sys
import time
from typing import Any

from rich.console import Group
from rich.text import Text

from streamgmm.access import monitor_state_of
from streamgmm.cli import pictures, report, sensors
from streamgmm.cli.locks import is_within, sole_writer
from streamgmm.cli.sources import live_display, resume, running
from streamgmm.cli.terminal import Terminal, say, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.times import written
from streamgmm.learners.loop import Loop
from streamgmm.learners.monitor import MonitorLearner
from streamgmm.monitor import metrics, rules
from streamgmm.monitor.arrivals import Arrivals
from streamgmm.monitor.sinks import AlarmSinks, open_sink
from streamgmm.monitor.verdicts import Event, VerdictBuilder
from streamgmm.sources.base import Batch

# After a batch this large, more rows are probably waiting. So no sensor is reported as silent.
_BACKLOG_ROWS = 5000
_FINISH_SECONDS = 5.0  # how long to wait at the end for the last alarms to be delivered


def run(
    source: str,
    state: str | None,
    alarms: tuple[str, ...],
    metrics_address: str | None,
    plot: str | None,
    quiet: bool,
    in_words: bool = False,
    **flags: Any,
) -> None:
    """Run the monitor. On a terminal, or if ``in_words``, print alarms in words, not as JSON."""
    in_words = in_words or (sys.stdout.isatty() and "-" not in alarms)
    guarded = [source, state] if state else [source]
    for output in filter(None, [*alarms, plot]):
        if output != "-" and "://" not in output and is_within(output, guarded):
            raise InputError(f"Writing to {output} would change the source or the state.")
    pictures.check(plot)
    with terminal(quiet) as screen, contextlib.ExitStack() as stack:
        if state:
            stack.enter_context(sole_writer(state))
        loop = resume(state or "", MonitorLearner, source, flags, screen)
        state_file, opened = loop.state_file, loop.source
        stack.callback(opened.close)
        state_file.learner.check_times("time" in state_file.fields, opened.is_live)
        this_run = _MonitorRun(loop, screen, in_words, plot)
        for address in dict.fromkeys(alarms if alarms or in_words else ["-"]):
            this_run.sinks.add(sink := open_sink(address, source, opened.reporter.sparingly))
            stack.callback(sink.close)
        if metrics_address:
            server = metrics.serving(metrics_address, this_run.metric_values)
            screen.inform(f"Metrics are at {stack.enter_context(server)}")
        with running(loop, this_run.live):
            loop.run(this_run.on_batch, this_run.on_tick, this_run.on_end)
        this_run.conclude()


class _MonitorRun:
    """The output of one run: alarms, the live table and the plot. The loop calls ``on_*``."""

    def __init__(self, loop: Loop, screen: Terminal, in_words: bool, plot: str | None) -> None:
        self._loop, self._source, self._screen = loop, loop.source, screen
        self._learner: MonitorLearner = loop.state_file.learner
        self._model, saved = self._learner.model, self._learner.source
        silent_after = monitor_state_of(self._model).settings.for_kernel[rules.SILENT_AFTER]
        self._arrivals = Arrivals(saved.get("arrivals", []), float(silent_after))
        self.sinks = AlarmSinks(saved.get("undelivered", {}))
        loop.state_file.more_entries = self._entries_to_save
        self._in_words, self._plot, self._replay = in_words, plot, None
        self._n_alarms = self._n_undelivered = 0
        is_terminal = sys.stdout.isatty()
        self.live = live_display(screen) if in_words or not is_terminal else None
        self._output = screen.console if self.live and is_terminal else report.output_console()
        if plot:
            from streamgmm.plot.replay import Replay

            self._replay = Replay()

    def metric_values(self) -> metrics.MetricValues:
        """Return the monitor's state and the counts that Prometheus is given."""
        counts = self._source.reporter.n_skipped, self._loop.n_unsaved, self._n_undelivered
        return monitor_state_of(self._model), *counts

    def _entries_to_save(self) -> dict[str, Any]:
        """Flush the alarm files to disk, and return this run's extra entries for the state file."""
        self.sinks.sync()
        return {"undelivered": self.sinks.undelivered, "arrivals": self._arrivals.saved()}

    def on_batch(self, batch: Batch, verdicts: VerdictBuilder) -> None:
        """Record which sensors sent rows, and announce the events of the batch."""
        self._arrivals.note(batch.keys.distinct()[1] if batch.keys else [None])
        events = [
            event | {self._source.id_name: batch.ids[place]} if event.get("values") else event
            for place, event in verdicts.sorted_events()
        ]
        if self._replay:
            self._replay.add_rows(batch, monitor_state_of(self._model))
        self._announce(events)

    def _announce(self, events: list[Event]) -> None:
        """Send the events to the sinks, the plot and the screen."""
        if self._source.is_live:
            events = [each | {"raised_at": written(round(time.time(), 3))} for each in events]
        self.sinks.send(events)
        self._n_alarms += sum(each["event"] == "start" for each in events)
        if self._replay:
            self._replay.add_events(events)
        if self._in_words:
            for event in events:
                say(self._output, sensors.line(event))

    def on_tick(self) -> None:
        """Report the sensors that have fallen silent, and redraw the table."""
        is_current = self._source.is_live and self._loop.n_polled < _BACKLOG_ROWS
        self._announce(self._learner.mark_silent(self._arrivals.overdue()) if is_current else [])
        self._n_undelivered = sum(map(len, self.sinks.undelivered.values()))
        if self.live:
            table = sensors.table(self._model, max(self._screen.console.height // 2 - 2, 3))
            counts = f"{self._n_alarms:,} alarms  {self._source.reporter.n_skipped:,} skipped"
            self.live.update(Group(table, Text(f"{self._loop.progress}  {counts}")), refresh=True)

    def on_end(self) -> None:
        """Report the sensors that are silent where the source ends, and deliver the last alarms."""
        if not self._loop.is_stopping:
            self._announce(self._learner.mark_silent_at_the_end())
        self.sinks.finish(_FINISH_SECONDS)

    def conclude(self) -> None:
        """Print the summary of the run, save its plot, and report undelivered events."""
        screen, path, is_empty = self._screen, self._loop.state_file.path, self._learner.is_empty
        n_skipped, state = self._source.reporter.n_skipped, monitor_state_of(self._model)
        self._loop.check_has_rows()
        if not (is_empty or screen.quiet):
            screen.console.print(sensors.table(self._model))
        saved = f" Saved {path}" if path and not is_empty else ""
        screen.inform(
            f"Watched {self._loop.n_rows:,} rows ({n_skipped:,} skipped in all): "
            f"{self._n_alarms:,} alarm{'s' * (self._n_alarms != 1)}.{saved}"
        )
        if state.sensors and not any(s.baseline or s.n_alarms for s in state.sensors.values()):
            length = state.settings.warm_up
            screen.warn(f"No row was judged: a sensor's first {length:,} are its --warm-up.")
        if self._plot and self._replay:
            pictures.save(self._plot, self._replay.figure(self._source.units))
            screen.inform(f"Saved {self._plot}")
        for address, events in self.sinks.undelivered.items():
            problem = f"{len(events):,} events have not reached {address}."
            if not path:
                raise OSError(problem)
            screen.warn(f"{problem} They are in the state, for the next run that sends there.")
