"""Sends each row to the model of its own group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.data.validation import validate
from streamgmm.engine.predictions import BlockPredictor, Predictor
from streamgmm.grouped.models import UNKNOWN, Models, Owners
from streamgmm.grouped.outcomes import UnknownKeyError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.source import Block

_OF_A_STACK = "log_density", "label", "probability"
_REMEDY = "With missing='drop' (--missing drop), such rows get -1 and NaN."


@dataclass(frozen=True, repr=False)
class GroupPredictor(BlockPredictor):
    """Unless it is ``strict``, an unknown key is treated as a group that has no model."""

    models: Models
    width: int
    n_features: int
    strict: bool
    can_stack: bool  # no model has a background

    @property
    def shape(self) -> tuple[int, int]:
        return self.width, self.n_features

    def on_block(self, block: Block) -> dict[str, Array]:
        assert block.keys is not None
        owners = self.models.owners(block.keys)
        if self.strict and (owners.places == UNKNOWN).any():
            raise _unknown(block.keys, int((owners.places == UNKNOWN).argmax()))
        has_model = (owners.places >= 0).astype(float)
        rows, kept, _ = validate(block.locations, has_model, self.missing, auxiliary=self.auxiliary)
        kept = np.arange(len(rows)) if kept is None else kept
        order = kept[owners.places[kept].argsort(kind="stable")]
        results = {name: self.blank(name, len(block.locations)) for name in self.outputs}
        if not (rows.is_plain and self.can_stack and set(self.outputs) <= set(_OF_A_STACK)):
            self._one_by_one(block.locations, order, owners, results)
        elif len(order):
            locations = rows_at(self.auxiliary.locations(block.locations), order)
            swept = owners.stack().sweep(locations, owners.places[order], self.wanted, self.width)
            for name, values in zip(_OF_A_STACK, swept, strict=True):
                if name in results:
                    results[name][order] = values
        return results

    def _one_by_one(
        self, locations: Array, order: Array, owners: Owners, results: dict[str, Array]
    ) -> None:
        for own in filter(len, np.split(order, np.flatnonzero(np.diff(owners.places[order])) + 1)):
            mixture = owners.mixture(int(owners.places[own[0]]))
            assert mixture is not None
            predictor = Predictor(self.outputs, self.missing, mixture, auxiliary=self.auxiliary)
            found = predictor.on_locations(locations[own])
            for name, values in found.items():
                if name == "probability":
                    values = np.pad(values, ((0, 0), (0, self.width - len(mixture))))
                results[name][own] = values


def _unknown(keys: Keys, row: int) -> UnknownKeyError:
    if keys.is_missing[row]:
        return UnknownKeyError(f"A row's key is missing. {_REMEDY}")
    return UnknownKeyError(f"There is no model for the key {keys.at(row)!r}. {_REMEDY}")
