"""Checks a monitor's arguments, and puts them in the form that the kernel takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.arguments import (
    batch_settings,
    check_gaussian,
    check_streams,
    extent,
    whole,
)
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.times import is_duration
from streamgmm.monitor import rules
from streamgmm.monitor.rules import FEWEST_ROWS

DEFAULT_HALF_LIFE = 5000  # rows


@dataclass(frozen=True, eq=False)
class MonitorSettings:
    """A monitor's checked arguments (``own``), and those of its ``GaussianMixture`` (``model``)."""

    own: dict[str, Any]
    model: dict[str, Any]
    by: tuple[str | int, ...]
    max_groups: int

    def __post_init__(self) -> None:
        own = self.own
        own |= {name: None for name in own if name.endswith("_after") and own[name] == "never"}
        if whole(own, "warm_up", FEWEST_ROWS) < 2 * whole(own, "window", 1):
            raise InputError(f"warm_up must be at least twice the window of {self.window} rows.")
        if not (isinstance(own["threshold"], Real) and 1e-100 <= self.threshold <= 0.1):
            raise InputError(f"threshold must be within 1e-100 and 0.1, not {own['threshold']!r}.")
        if not is_duration(self.half_life) and self.half_life_length < FEWEST_ROWS:
            raise InputError(f"half_life must be at least {FEWEST_ROWS} rows, or a duration.")
        check_streams(self.model)
        check_gaussian(self.model, "A monitor")
        # Reading these checks the remaining arguments.
        self.for_kernel  # noqa: B018
        self._differences  # noqa: B018

    @property
    def warm_up(self) -> int:
        return int(self.own["warm_up"])

    @property
    def window(self) -> int:
        return int(self.own["window"])

    @property
    def threshold(self) -> float:
        return float(self.own["threshold"])

    @property
    def half_life(self) -> Any:
        """The monitor's half-life if it has one, or else the estimator's, or else the default."""
        given = self.own["half_life"], self.model["half_life"], DEFAULT_HALF_LIFE
        return next(each for each in given if each is not None)

    @property
    def half_life_length(self) -> float:
        """The half-life as a number of rows or seconds."""
        return extent({"half_life": self.half_life}, "half_life")

    @cached_property
    def for_kernel(self) -> Array:
        """The settings as one array, at the indices that ``rules`` names."""
        own, values = self.own, np.zeros(rules.LEAST_COUNT + 1)
        values[rules.HALF_LIFE] = self.half_life_length
        values[rules.FADES_BY_TIME] = is_duration(self.half_life)
        values[rules.ACCEPTS_BY_TIME] = is_duration(own["accept_after"])
        values[rules.LEAST_COUNT] = self.window
        for place, name, read in (
            (rules.ACCEPT_AFTER, "accept_after", extent),
            (rules.STUCK_AFTER, "stuck_after", lambda own, name: whole(own, name, 1)),
            (rules.SILENT_AFTER, "silent_after", extent),
        ):
            if own[name] is None:
                values[place] = math.inf
            elif own[name] == "auto" and place != rules.ACCEPT_AFTER:
                values[place] = 0  # The kernel then learns the limit from the sensor's past.
            else:
                values[place] = read(own, name)
        return values

    def check_times(self, has_times: bool, is_live: bool = False) -> None:
        """Refuse durations if rows have no times. A live source times silences by the clock."""
        given = {"half_life": self.half_life, "accept_after": self.own["accept_after"]}
        timed = {name: value for name, value in given.items() if is_duration(value)}
        if 0 < self.for_kernel[rules.SILENT_AFTER] < math.inf and not is_live:
            timed["silent_after"] = self.own["silent_after"]
        if timed and not has_times:
            name, value = next(iter(timed.items()))
            raise InputError(f"{name}={value} needs the time of each row: times (--time).")

    def check_features(self, names: Sequence[str]) -> None:
        """Refuse settings that do not suit these features now, and not after the warm-up."""
        self.differenced(names)
        batch_settings(self.model, len(names), None)

    @cached_property
    def _differences(self) -> list[str | int] | None:
        """The columns that the argument ``differences`` names; None for "auto"."""
        value = self.own["differences"]
        if isinstance(value, str) and value in ("auto", "none"):
            return None if value == "auto" else []
        keys: list[Any] = [] if value is None else [value] if np.isscalar(value) else list(value)
        if not all(isinstance(each, str | Integral) and each is not True for each in keys):
            raise InputError(f"differences must be 'auto' or name some columns, not {value!r}.")
        return [each if isinstance(each, str) else int(each) for each in keys]

    def differenced(self, names: Sequence[str]) -> Array | None:
        """Mark the features that are judged by their change; None if the warm-up decides."""
        if self._differences is None:
            return None
        chosen = find_all(list(map(Column, names)), self._differences, "The monitor's input")
        return np.isin(np.arange(len(names)), chosen)
