"""Draws a monitor's rows and marks its alarms. Memory stays bounded however long the run is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.inputs.columns.times import is_date, seconds
from streamgmm.inputs.source import Block
from streamgmm.mixture.text import printable, with_unit
from streamgmm.monitor.events import key_text
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.verdicts import Event
from streamgmm.online.group_by import GroupBy
from streamgmm.sources.base import Batch

_MAX_BINS_PER_SENSOR, _MAX_VALUES_IN_TOTAL = 2000, 2**23
_MOST_SENSORS, _MOST_FEATURES, _MOST_EVENTS = 3, 8, 1000  # No more than these are drawn.
_PAST_THE_END = 0.05  # An alarm may be drawn past the last row by this fraction of the x range.
_CAUSE, _OTHER, _SILENT = "#d62728", "#f2b8a2", "#999999"
_LABELS = {_CAUSE: "alarm, with this feature as its cause", _OTHER: "alarm", _SILENT: "silent"}


class _Trace:
    """One sensor's events, and a summary of its rows that has a bounded size.

    A bin is a run of consecutive rows. ``bins[0]`` has each bin's minima, and ``bins[1]`` its
    maxima. Column 0 is the time or the row number, and the other columns are the features.
    """

    def __init__(self) -> None:
        self.bins, self.n_rows, self._bin_rows = np.empty((2, 0, 0)), 0, 1
        self.events: list[Event] = []

    def add(self, table: Array, most: int) -> None:
        """Add rows, and then join neighbouring bins until at most ``most`` bins are left."""
        numbers = (self.n_rows + np.arange(len(table))) // self._bin_rows
        old, self.n_rows = self.bins, self.n_rows + len(table)
        bins = np.full((2, numbers[-1] + 1, table.shape[1]), np.nan)
        bins[:, : old.shape[1], : old.shape[2]] = old
        np.fmin.at(bins[0], numbers, table)
        np.fmax.at(bins[1], numbers, table)
        while bins.shape[1] > most:
            pairs, self._bin_rows = np.arange(0, bins.shape[1], 2), 2 * self._bin_rows
            bins = np.array([np.fmin.reduceat(bins[0], pairs), np.fmax.reduceat(bins[1], pairs)])
        self.bins = bins

    def episodes(self, by_time: bool) -> list[tuple[float, float, Event]]:
        """Return each alarm's start, end and first event. One that has not ended ends at infinity.

        The start and the end are seconds if ``by_time``, or else row numbers.
        """
        places = {
            each["id"]: seconds([each["time"]])[0] if by_time else each["row"]
            for each in self.events
        }
        # Only an event that ends an alarm has a "start_row".
        ends = {each["episode"]: places[each["id"]] for each in self.events if "start_row" in each}
        starts = (each for each in self.events if each["event"] == "start")
        return [(places[each["id"]], ends.get(each["id"], np.inf), each) for each in starts]


class Replay:
    """Collects the rows and the events of a monitor's run, for one picture."""

    def __init__(self) -> None:
        self._traces: dict[Key, _Trace] = {}
        self._names: tuple[str, ...] = ()
        self._by_time = False

    def add_rows(self, batch: Batch, state: MonitorState) -> None:
        """Add a batch. ``state`` is the monitor's state after that batch."""
        self._names, self._by_time = state.names, batch.times is not None
        room = _MAX_VALUES_IN_TOTAL // (max(len(state.sensors), 1) * (len(self._names) + 1))

        def extend(key: Key, trace: _Trace | None, own: Block, _: Array) -> _Trace:
            """Add one sensor's ``own`` rows to its trace."""
            rows = state.sensors[identity(key)].n_rows + np.arange(-len(own.locations), 0)
            table = np.column_stack([rows if own.times is None else own.times, own.locations])
            trace = trace or _Trace()
            trace.add(table, min(max(room, 2), _MAX_BINS_PER_SENSOR))
            return trace

        block = Block(batch.locations, None, keys=batch.keys, times=batch.times)
        used = None if batch.weights is None else np.flatnonzero(batch.weights > 0)
        GroupBy(self._traces, block, used).update(extend)

    def add_events(self, events: list[Event]) -> None:
        for event in events:
            trace = self._traces.get(identity(event["key"]))
            if trace and len(trace.events) < _MOST_EVENTS:
                trace.events.append(event)

    def figure(self, units: Mapping[str, str]) -> Figure:
        """Draw the sensors that have the most alarms, with a panel for each feature."""
        keys = sorted(self._traces, key=lambda key: -len(self._traces[key].events))[:_MOST_SENSORS]
        if not keys:
            raise InputError("There were no new rows to plot.")
        features = {key: self._features_to_draw(self._traces[key]) for key in keys}
        n_panels = max(map(len, features.values()))
        size = max(10, 4.5 * len(keys)), 1.6 + 1.3 * n_panels
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(n_panels, len(keys), sharex="col", squeeze=False)
        for key, column in zip(keys, panels.T, strict=True):
            self._draw(key, features[key], column, units)
        patches = [Patch(color=colour, alpha=0.4, label=label) for colour, label in _LABELS.items()]
        figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False)
        if len(self._traces) > len(keys):
            figure.suptitle(f"The {len(keys)} of {len(self._traces):,} sensors with most alarms")
        return figure

    def _features_to_draw(self, trace: _Trace) -> list[int]:
        """Return the features that have values. If too many do, prefer those that caused alarms."""
        counts = Counter(c["feature"] for each in trace.events for c in each.get("cause", ()))
        present = np.flatnonzero(~np.isnan(trace.bins[0, :, 1:]).all(axis=0)).tolist()
        return sorted(sorted(present, key=lambda j: -counts[self._names[j]])[:_MOST_FEATURES])

    def _draw(self, key: Key, features: list[int], panels: Any, units: Mapping[str, str]) -> None:
        """Draw each of one sensor's features in a panel, and shade the span of each alarm."""
        trace = self._traces[key]
        points = trace.bins.transpose(1, 0, 2).reshape(-1, trace.bins.shape[2])
        episodes = trace.episodes(self._by_time)
        first, last = np.nanmin(points[:, 0]), np.nanmax(points[:, 0])
        last += _PAST_THE_END * (last - first)
        has_dates = self._by_time and is_date(points[0, 0])
        unit = 86400 if has_dates else 1  # matplotlib counts days from 1970
        for j, ax in zip(features, panels, strict=False):
            ax.plot(points[:, 0] / unit, points[:, j + 1], lw=0.6, color="#1f4e79")
            label = with_unit(self._names[j], units.get(self._names[j]))
            ax.set_ylabel(label, parse_math=False, rotation=0, ha="right")
            for start, stop, event in episodes:
                colour = _colour_of(event, trace.events, self._names[j])
                span = np.minimum([start, stop], last) / unit
                ax.axvspan(*span, color=colour, alpha=0.4, lw=1.5)
        for ax in panels[len(features) :]:
            ax.set_visible(False)
        bottom = panels[len(features) - 1]
        count = f"{len(episodes):,} alarm{'s' * (len(episodes) != 1)}"
        if (n_present := (~np.isnan(points[:, 1:])).any(axis=0).sum()) > len(features):
            count += f"; {len(features)} of {n_present} features"
        title = printable(": ".join(filter(None, [key_text(key), count])))
        panels[0].set_title(title, parse_math=False)
        bottom.tick_params(labelbottom=True)
        bottom.set_xlabel("time" if self._by_time else "row")
        if has_dates:
            bottom.set_xlabel("time (UTC)", loc="left")
            bottom.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
            bottom.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _colour_of(episode: Event, events: list[Event], feature: str) -> str:
    """Return an alarm's colour in the panel of a feature. ``episode`` is its first event."""
    if episode["kind"] == "silent":
        return _SILENT
    own = (each for each in events if each["episode"] == episode["id"])
    causes = {cause["feature"] for each in own for cause in each.get("cause", ())}
    return _CAUSE if feature in causes else _OTHER
