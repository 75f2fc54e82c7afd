"""``streamgmm monitor``."""

from __future__ import annotations

import contextlib
import signal
import sys
import time
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.text import Text

from streamgmm.access import monitor_state_of, settings_of
from streamgmm.cli import pictures, report, sensors
from streamgmm.cli.locks import is_within, sole_writer
from streamgmm.cli.sources import resume
from streamgmm.cli.terminal import Terminal, handling, say, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.times import written
from streamgmm.learners.loop import Loop
from streamgmm.learners.monitor import MonitorLearner
from streamgmm.monitor import metrics, rules
from streamgmm.monitor.arrivals import Arrivals
from streamgmm.monitor.outlets import Outlets, open_outlet
from streamgmm.monitor.verdicts import Draft, Event
from streamgmm.sources.base import Batch, StreamSource

_LOOK_SECONDS = 0.5  # between looks for silent sensors, and redrawings of the table
_BACKLOG_ROWS = 5000  # in one batch: a sensor's rows may then just be further back in the queue
_FINISH_SECONDS = 5.0  # for the last alarms to be delivered


def run(
    source: str,
    state: str | None,
    follow: bool,
    alarms: tuple[str, ...],
    metrics_address: str | None,
    plot: str | None,
    save_every: int,
    save_interval: float | None,
    quiet: bool,
    in_words: bool = False,
    **flags: Any,
) -> None:
    """On a terminal, or if ``in_words``, alarms are lines to read and not JSON."""
    in_words = in_words or (sys.stdout.isatty() and "-" not in alarms)
    guarded = [source, state] if state else [source]
    for output in filter(None, [*alarms, plot]):
        if output != "-" and "://" not in output and is_within(output, guarded):
            raise InputError(f"Writing to {output} would change the source or the state.")
    pictures.check(plot)
    with terminal(quiet) as screen, contextlib.ExitStack() as stack:
        if state:
            stack.enter_context(sole_writer(state))
        state_file, opened = resume(state or "", MonitorLearner, source, follow, flags, screen)
        stack.callback(opened.close)
        learner = state_file.learner
        learner.check_times("time" in state_file.fields, opened.is_live)
        if not (alarms or in_words):
            alarms = ("-",)
        sinks = Outlets(learner.source.get("undelivered", {}))
        for address in dict.fromkeys(alarms):
            sinks.add(sink := open_outlet(address, source, opened.reporter.sparingly))
            stack.callback(sink.close)
        loop = Loop(opened, state_file, save_every, save_interval)
        course = _Course(learner, sinks, opened, loop, screen, in_words, plot)
        state_file.more_entries = course.entries_to_save
        if metrics_address:
            server = metrics.serving(
                metrics_address, lambda: monitor_state_of(learner.model), course.totals
            )
            screen.inform(f"Metrics are at {stack.enter_context(server)}")
        with handling(lambda *_: loop.stop(), signal.SIGINT, signal.SIGTERM), course.live:
            loop.run(course.on_batch, course.on_poll, course.on_end)
        course.conclude(state)


class _Course:
    """What the command does around the loop."""

    def __init__(
        self,
        learner: MonitorLearner,
        sinks: Outlets,
        source: StreamSource,
        loop: Loop,
        screen: Terminal,
        in_words: bool,
        plot: str | None,
    ) -> None:
        self._learner, self._source, self._loop, self._screen = learner, source, loop, screen
        self._in_words, self._plot, self._replay = in_words, plot, None
        silent_after = float(settings_of(learner.model).for_kernel[rules.SILENT_AFTER])
        self._sinks, self._arrivals = (
            sinks,
            Arrivals(learner.source.get("arrivals", []), silent_after),
        )
        self._n_alarms = self._n_undelivered = 0
        self._began = self._looked_at = time.monotonic()
        self.live: Any = contextlib.nullcontext()
        if (
            not screen.quiet
            and screen.console.is_terminal
            and (in_words or not sys.stdout.isatty())
        ):
            options = {"transient": True, "auto_refresh": False, "redirect_stdout": False}
            self.live = Live(console=screen.console, **options)  # type: ignore[arg-type]
        self._output = (
            screen.console
            if isinstance(self.live, Live) and sys.stdout.isatty()
            else report.output_console()
        )
        if plot:
            from streamgmm.plot.replay import Replay

            self._replay = Replay()

    def totals(self) -> tuple[int, int, int]:
        return self._source.reporter.n_skipped, self._loop.n_unsaved, self._n_undelivered

    def entries_to_save(self) -> dict[str, Any]:
        for sink in self._sinks.sinks:
            sink.secure()
        return {"undelivered": self._sinks.undelivered, "arrivals": self._arrivals.saved()}

    def on_batch(self, batch: Batch, draft: Draft) -> None:
        self._arrivals.note(batch.keys.distinct()[1] if batch.keys else [None])
        events = [
            event | {self._source.id_name: batch.ids[place]} if event.get("values") else event
            for place, event in draft.placed_events
        ]
        if self._replay:
            self._replay.add_rows(batch, monitor_state_of(self._learner.model))
        self._announce(events)

    def _announce(self, events: list[Event]) -> None:
        if self._source.is_live:
            events = [each | {"raised_at": written(round(time.time(), 3))} for each in events]
        self._sinks.send(events)
        self._n_alarms += sum(each["event"] == "start" for each in events)
        if self._replay:
            self._replay.add_events(events)
        if self._in_words:
            for event in events:
                say(self._output, sensors.line(event))

    def on_poll(self) -> None:
        if (now := time.monotonic()) < self._looked_at + _LOOK_SECONDS:
            return
        is_current = self._source.is_live and self._loop.n_polled < _BACKLOG_ROWS
        self._announce(self._learner.mark_silent(self._arrivals.overdue()) if is_current else [])
        self._looked_at, self._n_undelivered = now, sum(map(len, self._sinks.undelivered.values()))
        if isinstance(self.live, Live):
            n_rows, most = self._loop.n_rows, max(self._screen.console.height // 2 - 2, 3)
            counts = (
                f"{n_rows:,} rows  {n_rows / (now - self._began):,.0f} rows/s  "
                f"{self._n_alarms:,} alarms  {self._source.reporter.n_skipped:,} skipped"
            )
            self.live.update(
                Group(sensors.table(self._learner.model, most), Text(counts)), refresh=True
            )

    def on_end(self) -> None:
        if not self._loop.is_stopping:
            self._announce(self._learner.mark_silent_at_the_end())
        for outlet in self._sinks.sinks:
            outlet.finish(_FINISH_SECONDS)

    def conclude(self, path: str | None) -> None:
        learner, screen, n_skipped = self._learner, self._screen, self._source.reporter.n_skipped
        if learner.is_empty and (n_skipped or not self._loop.is_stopping):
            raise InputError(f"The source gave no usable rows ({n_skipped:,} were skipped).")
        if not (learner.is_empty or screen.quiet):
            screen.console.print(sensors.table(learner.model))
        saved = f" Saved {path}" if path and not learner.is_empty else ""
        screen.inform(
            f"Watched {self._loop.n_rows:,} rows ({n_skipped:,} skipped in all): "
            f"{self._n_alarms:,} alarm{'s' * (self._n_alarms != 1)}.{saved}"
        )
        watches = monitor_state_of(learner.model).watches.values()
        if watches and not any(each.normal or each.n_alarms for each in watches):
            length = learner.model.settings_["warm_up"]
            screen.warn(f"No row was judged: a sensor's first {length:,} are its --warm-up.")
        if self._plot and self._replay:
            pictures.save(self._plot, self._replay.figure(self._source.units))
            screen.inform(f"Saved {self._plot}")
        for address, events in self._sinks.undelivered.items():
            problem = f"{len(events):,} events have not reached {address}."
            if not path:
                raise OSError(problem)
            screen.warn(f"{problem} They are in the state, for the next run that sends there.")
