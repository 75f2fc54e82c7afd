"""The state of a fitted estimator, which is a batch result or a stream.

A state never changes. The estimator replaces it in one assignment, so other threads and
interruptions see the old state or the new one, and nothing in between.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.family import Components
from streamgmm.estimator.arguments import are_unchanged, stream_settings
from streamgmm.inputs.columns.selection import Reading
from streamgmm.inputs.samples import Samples, reading_of
from streamgmm.online.stream import Stream
from streamgmm.search.sampling import estimated
from streamgmm.storage.migrations import Document
from streamgmm.storage.model import Saved, to_document

NOMINAL_ROWS = 1000  # By default, a mixture that was not fitted here counts as this many rows.


class BatchState(NamedTuple):
    """The result of ``fit``.

    ``source`` holds the options with which the input was read. ``sample`` holds the rows that the
    survey drew, and is never saved.
    """

    mixture: Components
    summary: Summary
    features: tuple[str, ...] | None
    source: dict[str, Any] | None = None
    sample: Rows | None = None

    @property
    def n_features(self) -> int:
        return self.mixture.n_features

    @property
    def resolution(self) -> Array:
        return np.array(self.summary.resolution or np.zeros(self.n_features))


class StreamState(NamedTuple):
    """The result of ``partial_fit``.

    ``checked`` holds the estimator's arguments from which the stream's settings were made. While
    they stay the same, they need no new check.
    """

    stream: Stream
    features: tuple[str, ...] | None
    source: dict[str, Any] | None = None
    checked: tuple[Any, ...] = ()

    @property
    def n_features(self) -> int:
        return self.stream.settings.n_features

    @property
    def mixture(self) -> Components | None:
        """The model, or None while there are fewer distinct rows than components."""
        return self.stream.view()[0].mixture

    @property
    def resolution(self) -> Array:
        return self.stream.view()[0].steps(self.stream.settings).copy()

    @property
    def summary(self) -> Summary:
        memory, tally = self.stream.view()
        score = memory.moments.mean_log_likelihood if memory.moments else math.nan
        size = tally.effective_size if tally.n_used else 0.0
        return Summary(tally, score, size, self.stream.n_updates)

    @property
    def sample(self) -> Rows | None:
        """The reservoir's rows. It is None while any are artificial, drawn from a batch fit."""
        reservoir = self.stream.memory.sample
        if reservoir is None:
            return None
        rows = estimated(reservoir)
        return rows.rows if rows.positions.min() >= 0 else None


State = BatchState | StreamState


def reading_in(state: State) -> Reading:
    """Return the options with which the model's input was read."""
    reading: Reading = (state.source or {}).get("reading", {})
    return reading


def source_of(samples: Samples) -> dict[str, Any] | None:
    """Return the ``source`` of a state that was learned from these samples."""
    return {"reading": reading} if (reading := reading_of(samples)) else None


def given(
    mixture: Components, features: tuple[str, ...] | None, n_samples: int = NOMINAL_ROWS
) -> BatchState:
    """Return a state for a mixture that was assigned or imported, as if fitted to ``n_samples``."""
    tally = Tally(n_samples, n_samples, 0, float(n_samples), float(n_samples))
    return BatchState(mixture, Summary(tally, -math.inf, float(n_samples), 0), features)


def unchanged_stream(state: State | None, arguments: tuple[Any, ...]) -> Stream | None:
    """Return the state's stream if the ``arguments`` have not changed since it last learned."""
    if isinstance(state, StreamState) and are_unchanged(arguments, state.checked):
        return state.stream
    return None


def stream_from(state: State | None, arguments: dict[str, Any], n_features: int) -> Stream:
    """Check the estimator's ``arguments``, and return a stream that continues from ``state``."""
    if state is None:
        return Stream.empty(*stream_settings(arguments, n_features, None))
    if isinstance(state, StreamState):
        settings, _ = stream_settings(arguments, n_features, state.stream.settings)
        return state.stream.with_settings(settings)
    settings, _ = stream_settings(arguments, n_features, state.mixture)
    tally, score = state.summary.tally, state.summary.log_likelihood
    return Stream.after(state.mixture, tally, score, state.resolution, settings)


def to_pickle(state: State) -> Document:
    """Return a model's document, without the arguments and what a stream can compute again."""
    if isinstance(state, StreamState):
        snapshot = state.stream.snapshot()
        return to_document(Saved({}, state.features, None, None, snapshot, state.source))
    return to_document(Saved({}, state.features, state.mixture, state.summary, None, state.source))


def restored(saved: Saved) -> State:
    """Return the state that a saved model holds."""
    if saved.stream is not None:
        return StreamState(Stream.of(saved.stream), saved.features, saved.source)
    assert saved.mixture is not None and saved.summary is not None
    return BatchState(saved.mixture, saved.summary, saved.features, saved.source)
