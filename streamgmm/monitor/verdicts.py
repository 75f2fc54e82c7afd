"""The results that a monitor gives for a batch of rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.monitor.causes import Evidence

Event = dict[str, Any]


class Verdicts:
    """What :meth:`Monitor.update` returns. Its arrays have an entry for each row.

    Attributes
    ----------
    anomaly : ndarray of bool
        The row is abnormal.
    alarm : ndarray of bool
        An episode starts at the row.
    tail_probability : ndarray of float
        How rare the row, or the mean of its window, is among normal ones. NaN in a warm-up.
    cause : ndarray of str
        Why the row is abnormal, in words; empty if it is not.
    events : list of dict
        The starts and ends of episodes, in order and ready for JSON.
    """

    def __init__(self, parts: list[VerdictBuilder]) -> None:
        self._parts = parts = parts or [VerdictBuilder(0)]
        self.anomaly = np.concatenate([each.anomaly for each in parts])
        self.alarm = np.concatenate([each.alarm for each in parts])
        self.tail_probability = np.concatenate([each.tail_probability for each in parts])
        self.events = [event for each in parts for _, event in each.sorted_events()]

    @cached_property
    def cause(self) -> Array:
        """The cause of each row, in words. It is computed when it is first used."""
        return np.concatenate([each.causes() for each in self._parts])

    def __len__(self) -> int:
        return len(self.anomaly)

    def __repr__(self) -> str:
        return (
            f"<Verdicts on {len(self):,} rows: {self.anomaly.sum():,} abnormal, "
            f"{self.alarm.sum():,} starting an alarm>"
        )


class VerdictBuilder:
    """Collects all sensors' verdicts on one block. A *place* is a row's index in the block."""

    def __init__(self, n_rows: int) -> None:
        self.anomaly, self.alarm = np.zeros((2, n_rows), bool)
        self.tail_probability = np.full(n_rows, np.nan)
        self.events: list[tuple[int, Event]] = []  # each with its place
        self.silences: list[tuple[int, str]] = []  # the place that ends each, and a message
        # An entry has the places of abnormal rows, their indices in the evidence, and the evidence.
        self.evidence: list[tuple[Array, Array, Evidence]] = []

    def sorted_events(self) -> list[tuple[int, Event]]:
        """Return each event with its place, in the order of the rows."""
        return sorted(self.events, key=lambda each: each[0])

    def causes(self) -> Array:
        """Return for each row why it is abnormal, in words; an empty string if it is normal."""
        causes = np.full(len(self.alarm), "", object)
        for places, own, evidence in self.evidence:
            for place, i in zip(places.tolist(), own.tolist(), strict=True):
                _, _, causes[place] = evidence.explain(i)
        for place, message in self.silences:
            causes[place] = "; ".join(filter(None, [message, causes[place]]))
        return causes
