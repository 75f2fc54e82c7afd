"""Predictions for a block of rows, each by the model of its own group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.data.validation import validate
from streamgmm.engine.predictions import BlockPredictor, Predictor
from streamgmm.grouped.cell_grid import UNKNOWN
from streamgmm.grouped.models import Models
from streamgmm.grouped.outcomes import UnknownKeyError
from streamgmm.inputs.columns.keys import Keys, rows_of_each
from streamgmm.inputs.source import Block

_STACK_OUTPUTS = "log_density", "label", "probability"
_REMEDY = "With missing='drop' (--missing drop), such rows get -1 and NaN."


@dataclass(frozen=True, repr=False)
class GroupPredictor(BlockPredictor):
    """If it is ``strict``, an unknown key is an error. Otherwise its rows get -1 and NaN."""

    models: Models
    n_components: int
    n_features: int
    strict: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_components, self.n_features

    def on_block(self, block: Block) -> dict[str, Array]:
        """Use one kernel call for all groups where that is possible, or else one for each group."""
        assert block.keys is not None
        indices, mixture_at, stack = self.models.mixtures_for(block.keys)
        if self.strict and (indices == UNKNOWN).any():
            raise _unknown_key(block.keys, int((indices == UNKNOWN).argmax()))
        table, has_model = block.locations, (indices >= 0).astype(float)
        valid, kept, _ = validate(table, has_model, self.missing, auxiliary=self.auxiliary)
        kept = np.arange(len(valid)) if kept is None else kept
        results = {name: self.blank(name, len(table)) for name in self.outputs}
        if len(kept) and stack and valid.is_plain and set(self.outputs) <= set(_STACK_OUTPUTS):
            order = kept[indices[kept].argsort(kind="stable")]
            locations = rows_at(self.auxiliary.locations(table), order)
            swept = stack().sweep(locations, indices[order], self.wanted, self.n_components)
            for name in self.outputs:
                results[name][order] = swept[_STACK_OUTPUTS.index(name)]
            return results
        needed, codes = np.unique(indices[kept], return_inverse=True)
        for index, rows in zip(needed.tolist(), rows_of_each(codes, len(needed)), strict=True):
            mixture = mixture_at(index)
            assert mixture is not None
            predictor = Predictor(self.outputs, self.missing, mixture, auxiliary=self.auxiliary)
            for name, values in predictor.on_locations(table[kept[rows]]).items():
                if name == "probability":
                    values = np.pad(values, ((0, 0), (0, self.n_components - len(mixture))))
                results[name][kept[rows]] = values
        return results


def _unknown_key(keys: Keys, row: int) -> UnknownKeyError:
    if keys.is_missing[row]:
        return UnknownKeyError(f"A row's key is missing. {_REMEDY}")
    return UnknownKeyError(f"There is no model for the key {keys.at(row)!r}. {_REMEDY}")
