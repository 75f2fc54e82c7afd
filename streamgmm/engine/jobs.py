"""The E-step over all of the data, for one mixture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.inputs.samples import Samples


@dataclass(frozen=True, repr=False)
class _Expect:
    mixture: Gaussians
    sweep: Callable[[Rows, Gaussians], Moments]

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> Moments:
        return self.sweep(rows, self.mixture)


def moments(samples: Samples, mixture: Gaussians, missing: str) -> tuple[Moments, Tally]:
    """The statistics of the samples; of zero mass if they have no weight."""
    tally, result, _ = Reader(samples, missing).run(_Expect(mixture, Rows.moments))
    warn_of_absent_chunks(tally.absent_chunks)
    return result or Rows(mixture.means[:0]).moments(mixture), tally


def score(samples: Samples, mixture: Gaussians, missing: str) -> tuple[float, Tally]:
    """The weighted mean log-density."""
    outcome = Reader(samples, missing).run(_Expect(mixture, Rows.totals))
    check_usable(outcome)
    warn_of_absent_chunks(outcome.tally.absent_chunks)
    return outcome.result.mean_log_likelihood, outcome.tally
