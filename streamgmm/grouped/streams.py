"""A stream for each key. They share one bound on memory, so many keys have small reservoirs."""

from __future__ import annotations

import itertools
from typing import Any

from streamgmm.core.data.validation import validate
from streamgmm.core.model.checks import checked_policy
from streamgmm.engine.passes import Reader
from streamgmm.estimator.arguments import (
    are_unchanged,
    check_streams,
    size_in_bytes,
    stream_arguments,
)
from streamgmm.estimator.state import StreamState, stream_from
from streamgmm.grouped.models import KeyedModels, Models
from streamgmm.grouped.outcomes import Group, check_count, missing_key
from streamgmm.inputs.columns.keys import Key, identity, rows_of_each
from streamgmm.inputs.samples import Samples, auxiliary_of
from streamgmm.inputs.source import Block
from streamgmm.online.learning import (
    RowScores,
    joined,
    learn_batch,
    unscored,
    validated_blocks,
    validation_options,
)
from streamgmm.online.settings import LEAST_ROWS


class Streams:
    """Learns on from ``models``, which stay as they are."""

    def __init__(
        self, models: Models | None, arguments: dict[str, Any], n_features: int, max_groups: int
    ) -> None:
        self._arguments, self._checked = arguments, stream_arguments(arguments)
        self.n_features, self._max_groups = n_features, max_groups
        self.n_rows = 0
        # A row in the reservoir or on its way there, with three more numbers; and one waiting.
        row_bytes = 8 * (1.25 * (n_features + 3) + n_features + 1)
        self._room = size_in_bytes(arguments, "sample_memory") / row_bytes
        if isinstance(models, KeyedModels):
            self._groups = dict(models.by_identity)
        else:
            check_count(len(models or ()), max_groups)
            self._groups = {
                identity(each.key): each for each in (models.groups() if models else ())
            }

    @property
    def models(self) -> KeyedModels:
        return KeyedModels(self._groups)

    def _most_rows(self, n_keys: int) -> int:
        """In a reservoir. It is a power of two, so that it seldom changes."""
        share = max(int(self._room / max(n_keys, 1)), LEAST_ROWS)
        return 1 << (share.bit_length() - 1)

    def learn_samples(self, samples: Samples, scored: bool) -> RowScores | None:
        check_streams(self._arguments, auxiliary_of(samples))
        reader, scores = Reader(samples, checked_policy(self._arguments["missing"])), []
        for block, _, positions in validated_blocks(reader):
            assert block.keys is not None
            if reader.missing == "raise" and (keyless := block.keys.is_missing.nonzero()[0]).size:
                raise missing_key(reader.where(positions(keyless[:1])[0]))
            scores.append(self.learn(block, validation_options(reader), scored))
        return joined(scores) if scored else None

    def learn(self, block: Block, options: tuple[Any, ...], scored: bool) -> RowScores | None:
        """The block must pass ``validate`` with these ``options``. Keyless rows are passed over."""
        assert block.keys is not None
        codes, keys = block.keys.distinct()
        new = [i for i, key in enumerate(keys) if identity(key) not in self._groups]
        check_count(len(self._groups) + len(new), self._max_groups)
        scores, start = unscored(len(codes)) if scored else None, 0
        # Reservoirs shrink at the very row whose key makes them too many, whatever the batches.
        limits = [self._most_rows(len(self._groups) + n_new) for n_new in range(len(new) + 1)]
        cuts = [
            (int((codes == code).argmax()), after)
            for code, (before, after) in zip(new, itertools.pairwise(limits), strict=True)
            if after < before
        ]
        most_rows = limits[0]
        for stop, after in [*cuts, (len(codes), 0)]:
            for key, index in zip(keys, rows_of_each(codes[start:stop], len(keys)), strict=True):
                if len(index):
                    own = self._learn(key, block.take(start + index), options, scored, most_rows)
                    for whole, part in zip(scores or (), own or (), strict=True):
                        whole[start + index] = part
            if after:
                self._shrink(after)
            start, most_rows = stop, after
        self.n_rows += len(codes)
        return scores

    def _learn(
        self, key: Key, block: Block, options: tuple[Any, ...], scored: bool, most_rows: int
    ) -> RowScores | None:
        known = self._groups.get(same := identity(key))
        state = known.state if known else None
        if isinstance(state, StreamState) and are_unchanged(self._checked, state.checked):
            stream = state.stream
        else:
            stream = stream_from(state, self._arguments, self.n_features)
        batch = validate(block.locations, block.weights, *options)
        stream, scores = learn_batch(
            stream.within(most_rows), block.locations, batch, options[0], scored, block.times
        )
        learned = StreamState(stream, None, None, self._checked)
        self._groups[same] = Group(known.key if known else key, learned)
        return scores

    def _shrink(self, most_rows: int) -> None:
        for same, (key, state) in self._groups.items():
            if isinstance(state, StreamState):
                self._groups[same] = Group(
                    key, state._replace(stream=state.stream.within(most_rows))
                )
