"""What a monitor says of a batch of rows."""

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

    def __init__(self, draft: Draft) -> None:
        self.anomaly, self.alarm = draft.anomaly, draft.alarm
        self.tail_probability = draft.tail_probability
        self.events = [event for _, event in draft.placed_events]
        self._draft = draft

    @cached_property
    def cause(self) -> Array:
        """It is worked out when first asked for."""
        causes = np.full(len(self), "", object)
        for places, own, evidence in self._draft.evidence:
            for place, i in zip(places.tolist(), own.tolist(), strict=True):
                causes[place] = evidence.message(i, evidence.cause(i))
        for place, message in self._draft.silences:
            causes[place] = "; ".join(filter(None, [message, causes[place]]))
        return causes

    def __len__(self) -> int:
        return len(self.anomaly)

    def __repr__(self) -> str:
        return (
            f"<Verdicts on {len(self):,} rows: {self.anomaly.sum():,} abnormal, "
            f"{self.alarm.sum():,} starting an alarm>"
        )


class Draft:
    """Verdicts in the making. Each sensor fills in the *places* of its own rows."""

    def __init__(self, n_rows: int) -> None:
        self.anomaly, self.alarm = np.zeros((2, n_rows), bool)
        self.tail_probability = np.full(n_rows, np.nan)
        self.events: list[tuple[int, Event]] = []
        self.silences: list[tuple[int, str]] = []
        self.evidence: list[tuple[Array, Array, Evidence]] = []  # places, and rows in the evidence

    @property
    def placed_events(self) -> list[tuple[int, Event]]:
        return sorted(self.events, key=lambda each: each[0])

    @classmethod
    def joined(cls, drafts: list[Draft]) -> Draft:
        if len(drafts) == 1:
            return drafts[0]
        whole, start = cls(sum(len(each.alarm) for each in drafts)), 0
        for each in drafts:
            span = slice(start, start + len(each.alarm))
            whole.anomaly[span], whole.alarm[span] = each.anomaly, each.alarm
            whole.tail_probability[span] = each.tail_probability
            whole.events += [(start + place, event) for place, event in each.events]
            whole.silences += [(start + place, message) for place, message in each.silences]
            whole.evidence += [(start + places, *rest) for places, *rest in each.evidence]  # type: ignore[misc]
            start = span.stop
        return whole
