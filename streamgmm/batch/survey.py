"""The survey: the first pass, which finds the moments of the columns and draws a sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.model.family import Components
from streamgmm.core.model.statistics import Moments
from streamgmm.engine.tasks import Job
from streamgmm.search.columns import column_moments
from streamgmm.search.distinct import Distinct
from streamgmm.search.sampling import (
    Extremes,
    RankedRows,
    TopK,
    estimated,
    merged,
    priority_sample,
)

# A row is poorly fitted if it scores this many nats below this quantile of the sample's scores.
_POOR_FIT_DEPTH, _POOR_FIT_QUANTILE = 10.0, 1e-3


def sample_size(n_features: int, n_components: int) -> int:
    """Return 65,536 rows, or 32 MB of them if that is fewer, but enough for every component."""
    return max(min(2**16, 2**22 // n_features), 512, 20 * n_components)


@dataclass(frozen=True, eq=False)
class SurveyTotals:
    """What the survey has found in some of the blocks."""

    columns: Moments
    sample: TopK
    extremes: Extremes
    distinct: Distinct

    def __add__(self, other: SurveyTotals) -> SurveyTotals:
        return SurveyTotals(
            self.columns + other.columns,
            self.sample + other.sample,
            self.extremes + other.extremes,
            self.distinct + other.distinct,
        )

    def cut(self, size: int) -> SurveyTotals:
        """Return what a survey for a sample of at most this size would have found."""
        table, most = self.distinct.table, min(size, self.distinct.most)
        distinct = Distinct(table if table is not None and len(table) <= most else None, most)
        return SurveyTotals(self.columns, self.sample.cut(size + 1), self.extremes, distinct)


@dataclass(frozen=True)
class SurveyJob:
    """The survey's work on one block. ``size`` is the number of rows wanted in the sample."""

    size: int
    seed: int

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> SurveyTotals:
        where = positions()
        sample = priority_sample(rows, where, self.size + 1, self.seed)
        distinct = Distinct.of(rows, where, self.size)
        return SurveyTotals(column_moments(rows), sample, Extremes.of(rows, where), distinct)


@dataclass(frozen=True, eq=False)
class Survey:
    """The survey's sample, with weights that make its sums unbiased.

    If ``complete``, it holds all of the data. If ``is_table``, that is because the data has few
    distinct rows, and each is held once with its total weight.
    """

    sample: RankedRows
    complete: bool
    worst_fit: Array  # These are the positions of the rows that a later pass added.
    is_table: bool = False

    @classmethod
    def of(cls, totals: SurveyTotals) -> Survey:
        """Build the sample from the totals of all blocks. Use the exact table if there is one."""
        complete = len(totals.sample.ranked) < totals.sample.size
        if not complete and (table := totals.distinct.table) is not None:
            return cls(table.with_weight(), True, np.empty(0, np.int64), is_table=True)
        sample = estimated(totals.sample, totals.extremes.ranked)
        return cls(sample, complete, np.empty(0, np.int64))

    def with_worst_fit(self, worst_fit: RankedRows) -> Survey:
        """Return the survey with these rows added to its sample."""
        both = self.sample.without(worst_fit).joined(worst_fit)
        return Survey(both.with_weight(), self.complete, worst_fit.positions)

    @cached_property
    def _merged(self) -> tuple[Rows, Array]:
        """The sample with equal rows merged, and a mask of those that a later pass added."""
        return merged(self.sample.rows, np.isin(self.sample.positions, self.worst_fit))

    @property
    def rows(self) -> Rows:
        """The distinct rows, sorted."""
        return self._merged[0]

    @property
    def is_worst_fit(self) -> Array:
        """Which of the distinct rows a later pass added."""
        return self._merged[1]

    def apply(self, job: Job) -> Any:
        """Run a job on the sample in place of a pass. The sample must be ``complete``."""
        return job(self.sample.rows, lambda: self.sample.positions)

    def poor_fit_level(self, mixture: Components) -> float:
        """Return the log-density below which a row is unlike anything in the sample."""
        log_density = sweep(self.rows, mixture, log_density=True).log_density
        order = log_density.argsort()
        at = self.rows.alpha[order].cumsum().searchsorted(_POOR_FIT_QUANTILE * self.rows.total)
        return float(log_density[order[at]] - _POOR_FIT_DEPTH)

    def effective_size(self, rows: Rows, of_data: float) -> float:
        """Return how many observations these ``rows`` of the sample are worth.

        The result is at most ``of_data``, which is the effective size of all of the data.
        """
        if len(rows) < len(self.rows):
            return min(of_data, rows.effective_size)
        return of_data if self.complete else min(of_data, self.sample.rows.effective_size)
