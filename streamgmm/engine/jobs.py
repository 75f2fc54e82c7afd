"""One pass over all of the data under one mixture: its statistics, or its score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.sweeps import e_step, totals
from streamgmm.core.model.family import Components
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.inputs.samples import Samples


@dataclass(frozen=True, repr=False)
class _SweepJob:
    mixture: Components
    sweep: Callable[[Rows, Components], Any]

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> Any:
        return self.sweep(rows, self.mixture)


def statistics(samples: Samples, mixture: Components, missing: str) -> tuple[Any, Tally]:
    """Return the sufficient statistics of the samples. Their mass may be zero."""
    tally, result, _ = Reader(samples, missing).run(_SweepJob(mixture, e_step))
    warn_of_absent_chunks(tally.absent_chunks)
    return result or e_step(Rows(mixture.means[:0]), mixture), tally


def score(samples: Samples, mixture: Components, missing: str) -> tuple[float, Tally]:
    """Return the weighted mean log-density of the samples."""
    outcome = Reader(samples, missing).run(_SweepJob(mixture, totals))
    check_usable(outcome)
    warn_of_absent_chunks(outcome.tally.absent_chunks)
    return outcome.result.mean_log_likelihood, outcome.tally
