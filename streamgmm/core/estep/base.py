"""What every E-step provides, what a sweep over rows can be asked for, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.statistics import Moments

NO_VECTOR, NO_MATRIX, _NO_LABELS = np.empty(0), np.empty((0, 0)), np.empty(0, np.int64)
_NO_FEATURES = np.empty((1, 0))
LOWEST_SCORE = -1e300  # This replaces a log-density that overflows or is minus infinity.


class Outputs(NamedTuple):
    """Which results a sweep is to produce. A row's ``label`` is its most likely component."""

    statistics: bool = False
    log_density: bool = False
    label: bool = False
    responsibility: bool = False

    def row_arrays(self, n: int, k: int) -> tuple[Array, Array, Array]:
        """Allocate the log-densities, labels and responsibilities. Those not wanted are empty."""
        return (
            np.empty(n) if self.log_density else NO_VECTOR,
            np.empty(n, np.int64) if self.label else _NO_LABELS,
            np.empty((n, k)) if self.responsibility else NO_MATRIX,
        )


class SweepResult(NamedTuple):
    """What a sweep returns. An array that was not wanted is empty.

    If the ``statistics`` were not wanted, they hold only the total weight, likelihood and entropy.
    """

    statistics: Any
    log_density: Array
    label: Array
    responsibility: Array


def totals_only(rows: Rows, log_likelihood: float, entropy: float) -> Moments:
    """Return statistics that hold only the total weight, the log-likelihood and the entropy."""
    mass = np.array([rows.total])
    return Moments(mass, _NO_FEATURES, _NO_FEATURES, log_likelihood, rows.exponent, entropy)


@dataclass
class EStep(ABC):
    """One way to sweep a block of rows under a mixture. A background is the last component.

    Of the E-steps in ``sweeps.py`` that support a block, the cheapest is prepared and run.
    """

    rows: Rows
    mixture: Any

    @staticmethod
    @abstractmethod
    def supports(rows: Rows, mixture: Any) -> bool:
        """Return whether this E-step gives the right answer for these rows and this mixture."""

    @staticmethod
    def cost(k: int, d: int, size: int) -> float:
        """Return roughly how many multiplications each row takes.

        There are ``k`` components and ``d`` features, and the covariances have ``size`` entries.
        """
        return size

    @classmethod
    def prepare(cls, rows: Rows, mixture: Any) -> EStep:
        """Bring the rows and the mixture into the form that the sweep needs."""
        return cls(rows, mixture)

    @abstractmethod
    def sweep(self, wanted: Outputs) -> SweepResult:
        """Visit each row once."""
