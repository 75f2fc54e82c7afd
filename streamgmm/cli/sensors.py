"""Formats a monitor for the command: its sensors as a table or as JSON, and events as lines."""

from __future__ import annotations

import heapq
from collections import Counter
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from streamgmm.access import monitor_state_of
from streamgmm.inputs.columns.keys import key_order
from streamgmm.mixture.text import printable
from streamgmm.monitor import Monitor
from streamgmm.monitor.events import key_text
from streamgmm.monitor.sensor import STATES
from streamgmm.monitor.verdicts import Event

_COLOURS = {"alarm": "bold red", "silent": "yellow", "warming up": "dim", "normal": "green"}
_EVENT_PREFIXES = {
    "start": ("ALARM", "bold red"),
    "spread": ("also ", "red"),
    "end": ("over ", "green"),
    "accepted": ("taken", "cyan"),
}


def table(monitor: Monitor, most: int = 20) -> Group:
    """Return a table of up to ``most`` sensors. Those that need attention come first."""
    state = monitor_state_of(monitor)
    by, sensors = ",".join(map(str, state.settings.by)), state.sensors.values()
    shown = heapq.nsmallest(most, sensors, lambda s: (STATES.index(s.state), key_order(s.key)))
    rows = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    if by:
        rows.add_column(Text(printable(by)))
    for name in "state", "rows", "alarms", "by change", "cause":
        rows.add_column(Text(name), justify="right" if name in ("rows", "alarms") else "left")
    for sensor in shown:
        summary = sensor.summary(state.names)
        texts = [
            f"{sensor.n_rows:,}",
            f"{sensor.n_alarms:,}",
            ", ".join(summary.differences),
            summary.alarm["message"] if summary.alarm else "",
        ]
        key = [Text(printable(key_text(sensor.key)))] if by else []
        condition = Text(sensor.state, _COLOURS[sensor.state])
        rows.add_row(*key, condition, *(Text(printable(each)) for each in texts))
    if len(sensors) <= most:
        return Group(rows)
    counts = Counter(each.state for each in sensors)
    totals = ", ".join(f"{counts[each]:,} {each}" for each in STATES if counts[each])
    return Group(rows, Text(f"Of {len(sensors):,} sensors: {totals}."))


def settings_line(monitor: Monitor) -> str:
    """Return the monitor's settings as one line of command-line flags."""
    shown = {"-k": monitor_state_of(monitor).settings.model["n_components"]}
    shown |= {f"--{name.replace('_', '-')}": value for name, value in monitor.settings_.items()}
    flags = " ".join(f"{flag} {_as_typed(value)}" for flag, value in shown.items())
    return f"Settings: {flags}"


def _as_typed(value: Any) -> str:
    """Return a setting as it would be typed after its flag."""
    if isinstance(value, list):
        return ",".join(map(str, value)) or "none"
    return "never" if value is None else str(value)


def description(monitor: Monitor) -> dict[str, Any]:
    """Return what ``--json`` prints for a monitor."""
    state = monitor_state_of(monitor)
    sensors = []
    for key, sensor in monitor.sensors_.items():
        model = sensor.mixture and {
            "features": sensor.mixture.features,
            **{n: getattr(sensor.mixture, n).tolist() for n in ("weights", "means", "covariances")},
        }
        sensors.append({"key": key, **sensor._asdict(), "mixture": model})
    return {
        "by": state.settings.by,
        "features": state.names,
        "settings": monitor.settings_,
        "n_rows": monitor.n_rows_,
        "n_skipped": (state.source or {}).get("n_skipped", 0),
        "sensors": sensors,
    }


def line(event: Event) -> Text:
    """Return an event as one coloured line of words."""
    time = event["time"] or event.get("raised_at")
    when = f"row {event['row']:,}" if time is None else str(time).replace("T", " ").rstrip("Z")
    parts = filter(None, [when, key_text(event["key"]), event["message"]])
    return Text.assemble(_EVENT_PREFIXES[event["event"]], "  ", printable("  ".join(parts)))
