"""Splits a block of rows by key, so that each key has a learner of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.keys import Key, identity, rows_of_each
from streamgmm.inputs.source import Block

T = TypeVar("T")


class GroupBy(Generic[T]):
    """Updates the dict ``learners`` from one block. The dict is indexed by ``identity(key)``.

    Only the ``used`` rows of the block count; None means all. A row whose key is missing is
    left out. In a block without keys, every row has the key None.
    """

    def __init__(self, learners: dict[Key, T], block: Block, used: Array | None = None) -> None:
        self._learners, self._block = learners, block
        self._rows = np.arange(len(block.locations)) if used is None else used
        self._codes: Array = np.zeros(len(self._rows), np.int64)
        self._keys: list[Key] = [None]
        if block.keys is not None:
            self._codes, self._keys = block.keys.take(self._rows).distinct()
        self._identities = list(map(identity, self._keys))
        self._new = [code for code, same in enumerate(self._identities) if same not in learners]
        self.n_keys = len(learners) + len(self._new)  # This includes the block's new keys.

    def first_row_of_new_key(self, n: int) -> int:
        """Return where the ``n``-th new key first appears among the used rows."""
        return int((self._codes == self._new[n]).argmax())

    def update(
        self, learn: Callable[[Key, T | None, Block, Array], T], span: slice = slice(None)
    ) -> None:
        """Replace the learner of each key in this span of the used rows by what ``learn`` returns.

        ``learn`` is given the key, its learner or None, its rows, and their indices in the block.
        """
        block, rows = self._block, self._rows[span]
        parts: Iterable[Array | slice] = [slice(None)]
        if block.keys is not None:
            parts = rows_of_each(self._codes[span], len(self._keys))
        for key, same, part in zip(self._keys, self._identities, parts, strict=True):
            if len(indices := rows[part]):
                own = block if len(indices) == len(block.locations) else block.take(indices)
                self._learners[same] = learn(key, self._learners.get(same), own, indices)
