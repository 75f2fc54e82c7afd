"""What ``stream`` and ``monitor`` share: a state, and a source opened where that left off."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from streamgmm.cli.options import given
from streamgmm.cli.terminal import Terminal
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.access import StateFile
from streamgmm.inputs.columns.selection import Selection
from streamgmm.sources.base import Reporter, Request, StreamSource
from streamgmm.sources.schemes import open_source

Kept = TypeVar("Kept", bound=StateFile)
# Makes a state file from what is said of the model, its grouping, the reading and the fields.
Keeper = Callable[[dict[str, Any], dict[str, Any], dict[str, Any], dict[str, Any]], Kept]

_READING = "columns", "exclude", "header", "skip_rows", "na_values", "decimal", "storage_options"


def resumed(
    address: str, follow: bool, flags: dict[str, Any], keeper: Keeper[Kept], screen: Terminal
) -> tuple[Kept, StreamSource]:
    """The ``flags`` that are not about reading are the model's."""
    rest = dict(flags)
    fields = given(
        **{name: rest.pop(name, None) for name in ("weights", "sequence", "time", "errors")}
    )
    if "sequence" in fields and not address.startswith(("mqtt://", "mqtts://")):
        raise InputError("--sequence is for MQTT. Other sources resume exactly once without it.")
    if isinstance(fields.get("errors"), float):
        raise InputError("The --errors of a stream must be columns.")
    asked = Selection.of(**{name: rest.pop(name) for name in _READING})
    grouping = given(**{name: rest.pop(name) for name in ("by", "max_groups")})
    kept = keeper(given(**rest), grouping, asked.reading, fields)
    if "max_groups" in grouping and not kept.by:
        raise InputError("--max-groups is for --by.")
    kept.check_times()
    selection = dataclasses.replace(
        kept.selection(asked),
        weights=kept.fields.get("weights"),
        times=kept.fields.get("time"),
        errors=tuple(kept.fields.get("errors", ())) or None,
        by=kept.by,
        may_lack=kept.allows_missing,
    )
    reporter = Reporter(screen.warn, screen.inform, kept.n_skipped)
    sequence = kept.fields.get("sequence")
    source = open_source(
        Request(address, selection, reporter, follow, kept.positions, kept.path, sequence)
    )
    if source.mistaken and kept.undo(source.mistaken):
        source.close()
        return resumed(address, follow, flags, keeper, screen)
    if source.mistaken:
        line = source.mistaken["line"]
        screen.warn(f"Line {line:,} had no end when it was read. What was added to it is lost.")
    return kept, source
