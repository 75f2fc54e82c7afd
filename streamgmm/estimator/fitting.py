"""One call of ``fit``. It brings together the checkpoint, progress, passes and warnings."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from streamgmm.batch.fit import BatchFit
from streamgmm.batch.reads import Reads
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.summary import Summary, range_end_remark
from streamgmm.core.exceptions import DataChangedError, InputError
from streamgmm.core.executor import threads
from streamgmm.core.model.family import Components
from streamgmm.core.notices import warn
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.passes import Reader
from streamgmm.engine.scheduling import n_local_threads
from streamgmm.estimator.arguments import batch_settings
from streamgmm.estimator.progress import reporting
from streamgmm.estimator.state import BatchState, source_of
from streamgmm.inputs.samples import Samples, auxiliary_of
from streamgmm.storage import schema
from streamgmm.storage.checkpoint import Checkpoint
from streamgmm.storage.codec import Codec


def fit(
    samples: Samples, arguments: dict[str, Any], warm: Components | None, console: Any
) -> BatchState:
    """Run a batch fit, and warn of any problems. ``warm`` is the start for ``warm_start``.

    Progress goes to the rich ``console``, if there is one.
    """
    settings = batch_settings(arguments, samples.n_features, warm, auxiliary_of(samples))
    if checkpoint := checkpoint_for(arguments, settings, samples, schema.FIT_STATE):
        settings = checkpoint.settings
    reader = Reader(samples, settings.missing)
    names = samples.features or range(samples.n_features)
    progress = reporting(
        arguments["callback"], console, arguments["verbose_interval"], samples.n_rows
    )
    with single_threaded_blas(), threads(n_local_threads()), progress as listener:
        saved = (checkpoint.save, checkpoint.state) if checkpoint else ()
        run = BatchFit(settings, names, listener, *saved)
        reads = Reads(reader, run, fingerprinted=bool(checkpoint))
        try:
            reads.run()
        except DataChangedError as change:
            raise changed(change, None if reads.has_read else checkpoint) from None
        state, mixture, summary = run.state, run.best_candidate.current, Summary.of(run)
    if summary.stopped_short and settings.max_iter:
        message = f"The fit did not converge: {summary.stopped_short}. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    if remark := range_end_remark(len(mixture), settings.sizes):
        warn(remark)
    for remark in summary.remarks(samples.features):
        warn(remark)
    sample = state.survey.rows if state.survey else None
    return BatchState(mixture, summary, samples.features, source_of(samples), sample)


def checkpoint_for(
    arguments: dict[str, Any], settings: FitSettings, samples: Samples, codec: Codec
) -> Checkpoint | None:
    """Open the checkpoint that the arguments name, if any. ``codec`` encodes the fit's progress."""
    if arguments["checkpoint"] is None:
        return None
    random_state = arguments["random_state"]
    seed = int(random_state) if isinstance(random_state, Integral) else None
    return Checkpoint(arguments["checkpoint"], settings, samples, seed, codec)


def changed(change: DataChangedError, since: Checkpoint | None) -> InputError:
    """Return the error for data that differs from the checkpoint ``since``, or an earlier pass."""
    if since:
        return since.refusal(str(change))
    return InputError(f"The data changed between passes: {change}. Fit a copy that stays the same.")
