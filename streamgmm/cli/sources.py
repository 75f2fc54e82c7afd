"""The steps that ``stream`` and ``monitor`` share: resume from a state file, and run the loop."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator
from typing import Any

from rich.live import Live

from streamgmm.cli.options import given
from streamgmm.cli.terminal import Terminal, handling
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.selection import Selection
from streamgmm.learners.base import Learner, split_arguments
from streamgmm.learners.loop import Loop
from streamgmm.learners.state_file import StateFile
from streamgmm.sources.base import Reporter, Request
from streamgmm.sources.schemes import open_source

# These flags say how to read the source, how to run the loop, and which columns are not features.
_READING = "columns", "exclude", "header", "skip_rows", "na_values", "decimal", "storage_options"
_LOOP = "follow", "save_every", "save_interval"
_FIELDS = "weights", "sequence", "time", "errors"


def resume(
    path: str, learner_type: type[Learner], address: str, flags: dict[str, Any], screen: Terminal
) -> Loop:
    """Open the state file at ``path`` and the source at ``address``, and return their loop.

    The flags that neither the source nor the loop uses go to the learner.
    """
    reading, others = split_arguments(flags, _READING)
    follow, save_every, interval = (others.pop(name) for name in _LOOP)
    fields, arguments = split_arguments(given(**others), _FIELDS)
    if "sequence" in fields and not address.startswith(("mqtt://", "mqtts://")):
        raise InputError("--sequence is for MQTT. Other sources resume exactly once without it.")
    if isinstance(fields.get("errors"), float):
        raise InputError("The --errors of a stream must be columns.")
    state = StateFile(path, learner_type, arguments)
    if "max_groups" in arguments and not state.learner.by:
        raise InputError("--max-groups is for --by.")
    selection = state.select(Selection.of(**reading), fields)
    state.learner.check_times("time" in state.fields)
    reporter = Reporter(screen.warn, screen.inform, state.n_skipped)
    sequence = state.fields.get("sequence")
    request = Request(address, selection, reporter, follow, state.positions, path, sequence)
    source = open_source(request)
    # The last run may have learned a line that was only half written. If so, go back before it.
    if source.mistaken and state.undo(source.mistaken):
        source.close()
        return resume(path, learner_type, address, flags, screen)
    if source.mistaken:
        line = source.mistaken["line"]
        screen.warn(f"Line {line:,} had no end when it was read. What was added to it is lost.")
    return Loop(source, state, save_every, interval)


def live_display(screen: Terminal) -> Live | None:
    """Return a display that is redrawn in place; None if there is no terminal for it."""
    if screen.quiet or not screen.console.is_terminal:
        return None
    return Live(console=screen.console, transient=True, auto_refresh=False, redirect_stdout=False)


@contextlib.contextmanager
def running(loop: Loop, live: Live | None) -> Iterator[None]:
    """Show the display, and let Ctrl-C or SIGTERM stop the loop after its current batch."""
    stop = handling(lambda *_: loop.stop(), signal.SIGINT, signal.SIGTERM)
    with stop, live or contextlib.nullcontext():
        yield
