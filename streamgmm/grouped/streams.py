"""A stream for each key. They share one bound on memory, so many keys have small reservoirs."""

from __future__ import annotations

from typing import Any

from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import validate
from streamgmm.core.model.checks import checked_policy
from streamgmm.engine.passes import Reader
from streamgmm.estimator.arguments import check_streams, size_in_bytes, stream_arguments
from streamgmm.estimator.state import StreamState, stream_from, unchanged_stream
from streamgmm.grouped.fitting import GroupedState
from streamgmm.grouped.models import KeyedModels, Models
from streamgmm.grouped.outcomes import Group, check_count, missing_key
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.inputs.samples import Samples, auxiliary_of
from streamgmm.inputs.source import Block
from streamgmm.online.group_by import GroupBy
from streamgmm.online.learning import (
    RowScores,
    joined,
    learn_batch,
    unscored,
    validated_blocks,
    validation_options,
)
from streamgmm.online.settings import LEAST_ROWS


class KeyedStreams:
    """Gives each row to the stream of its key. The ``state`` that it starts from is not changed."""

    def __init__(self, state: GroupedState, arguments: dict[str, Any], max_groups: int) -> None:
        self._arguments, self._max_groups = arguments, max_groups
        d, models = state.n_features, state.models
        # A reservoir row has d + 3 numbers, and a quarter is added for rows that wait to enter it.
        # A row in the buffer has d + 1 numbers.
        row_bytes = 8 * (1.25 * (d + 3) + d + 1)
        self._total_rows_allowed = size_in_bytes(arguments, "sample_memory") / row_bytes
        if isinstance(models, KeyedModels):
            self._groups = dict(models.by_identity)
        else:
            assert isinstance(models, Models)
            check_count(len(models), max_groups)
            self._groups = {identity(each.key): each for each in models.groups()}
        self._start, self._n_rows = state, state.n_rows

    @property
    def state(self) -> GroupedState:
        """The state after the rows that were learned."""
        return self._start._replace(models=KeyedModels(self._groups), n_rows=self._n_rows)

    def learn_samples(self, samples: Samples, scored: bool) -> RowScores | None:
        """Learn the input one block at a time. If ``scored``, return the scores of the rows."""
        check_streams(self._arguments, auxiliary_of(samples))
        reader, scores = Reader(samples, checked_policy(self._arguments["missing"])), []
        for block, _, positions in validated_blocks(reader):
            assert block.keys is not None
            if reader.missing == "raise" and (keyless := block.keys.is_missing.nonzero()[0]).size:
                raise missing_key(reader.where(positions(keyless[:1])[0]))
            scores.append(self.learn(block, validation_options(reader), scored))
        return joined(scores) if scored else None

    def learn(self, block: Block, options: tuple[Any, ...], scored: bool) -> RowScores | None:
        """Learn the rows that have a key. If ``scored``, return the scores of all rows.

        The caller must have checked the block with ``validate`` and the same ``options``.
        """
        group_by, n_known = GroupBy(self._groups, block), len(self._groups)
        check_count(group_by.n_keys, self._max_groups)
        scores = unscored(len(block.locations)) if scored else None
        checked, most_rows, start = stream_arguments(self._arguments), self._most_rows(n_known), 0

        def learn_key(key: Key, known: Group | None, own: Block, indices: Array) -> Group:
            """Learn one key's ``own`` rows, and write their scores at ``indices``."""
            state, d = known.state if known else None, self._start.n_features
            stream = unchanged_stream(state, checked) or stream_from(state, self._arguments, d)
            batch = validate(own.locations, own.weights, *options)
            stream, own_scores = learn_batch(
                stream.within(most_rows), own.locations, batch, options[0], scored, own.times
            )
            for whole, part in zip(scores or (), own_scores or (), strict=True):
                whole[indices] = part
            return Group(known.key if known else key, StreamState(stream, None, None, checked))

        # The reservoirs shrink exactly at the first row of the new key that needs the memory,
        # so the result does not depend on how the rows are cut into batches.
        for n in range(group_by.n_keys - n_known):
            if (fewer := self._most_rows(n_known + n + 1)) < most_rows:
                stop = group_by.first_row_of_new_key(n)
                group_by.update(learn_key, slice(start, stop))
                self._shrink(fewer)
                start, most_rows = stop, fewer
        group_by.update(learn_key, slice(start, None))
        self._n_rows += len(block.locations)
        return scores

    def _most_rows(self, n_keys: int) -> int:
        """Return the size of each reservoir. It is a power of two, so that it seldom changes."""
        share = max(int(self._total_rows_allowed / max(n_keys, 1)), LEAST_ROWS)
        return 1 << (share.bit_length() - 1)

    def _shrink(self, most_rows: int) -> None:
        """Cut the reservoir of every stream to ``most_rows``."""
        for key_id, (key, state) in self._groups.items():
            if isinstance(state, StreamState):
                smaller = state._replace(stream=state.stream.within(most_rows))
                self._groups[key_id] = Group(key, smaller)
