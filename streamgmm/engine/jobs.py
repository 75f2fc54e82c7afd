"""One pass over all of the data under one mixture: its statistics, or its score."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.sweeps import e_step, totals
from streamgmm.core.model.family import Components
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.inputs.samples import Samples


def _job(sweep: Callable[..., Any], mixture: Components, rows: Rows, positions: object) -> Any:
    """Apply ``sweep`` to one block. Every job is given ``positions``, but this one needs none."""
    return sweep(rows, mixture)


def statistics(samples: Samples, mixture: Components, missing: str) -> tuple[Any, Tally]:
    """Return the sufficient statistics of the samples. Their mass may be zero."""
    tally, result, _ = Reader(samples, missing).run(partial(_job, e_step, mixture))
    warn_of_absent_chunks(tally.absent_chunks)
    return result or e_step(Rows(mixture.means[:0]), mixture), tally


def score(samples: Samples, mixture: Components, missing: str) -> tuple[float, Tally]:
    """Return the weighted mean log-density of the samples."""
    outcome = Reader(samples, missing).run(partial(_job, totals, mixture))
    check_usable(outcome)
    warn_of_absent_chunks(outcome.tally.absent_chunks)
    return outcome.result.mean_log_likelihood, outcome.tally
