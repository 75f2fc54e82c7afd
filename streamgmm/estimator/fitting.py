"""One call of ``fit``: checkpoint, progress, passes and warnings, put together."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from streamgmm.batch.fit import BatchFit
from streamgmm.batch.summary import Summary, range_end_remark
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.notices import warn
from streamgmm.core.threads import threads
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.held import DataChangedError
from streamgmm.engine.passes import Reader
from streamgmm.engine.scheduling import n_local_threads
from streamgmm.estimator.arguments import batch_settings
from streamgmm.estimator.progress import reporting
from streamgmm.estimator.state import BatchState, source_of
from streamgmm.inputs.samples import Samples
from streamgmm.storage.checkpoint import Checkpoint


def fit(
    samples: Samples, arguments: dict[str, Any], warm: Gaussians | None, console: Any
) -> BatchState:
    """Progress goes to the rich ``console``, if there is one."""
    settings, checkpoint = batch_settings(arguments, samples.n_features, warm), None
    if arguments["checkpoint"] is not None:
        seed = arguments["random_state"]
        checkpoint = Checkpoint(
            arguments["checkpoint"],
            settings,
            samples,
            int(seed) if isinstance(seed, Integral) else None,
        )
        settings = checkpoint.settings
    reader = Reader(samples, settings.missing)
    with (
        single_threaded_blas(),
        threads(n_local_threads()),
        reporting(
            arguments["callback"], console, arguments["verbose_interval"], samples.n_rows
        ) as listener,
    ):
        run = BatchFit(
            reader,
            settings,
            listener,
            checkpoint.save if checkpoint else None,
            checkpoint.state if checkpoint else None,
        )
        try:
            state = run.run()
        except DataChangedError as change:
            if checkpoint and not run.has_read:
                raise checkpoint.refusal(str(change)) from None
            raise ValueError(
                f"The data changed between passes: {change}. Fit a copy that holds still."
            ) from None
        mixture, summary = run.best_candidate.current, Summary.of(run)
    if summary.stopped_short and settings.max_iter:
        message = f"The fit did not converge: {summary.stopped_short}. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    for remark in filter(
        None, [range_end_remark(len(mixture), settings.sizes), *summary.remarks(samples.features)]
    ):
        warn(remark)
    return BatchState(
        mixture,
        summary,
        samples.features,
        source_of(samples),
        state.survey.rows if state.survey else None,
    )
