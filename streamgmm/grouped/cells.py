"""Fits some cells of a tile. The easy cells are fitted together, and the others one by one.

A cell is easy if the first few starts of its search agree (see ``search/easy.py``).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamgmm.batch.fit import survey_job
from streamgmm.batch.refine import exact_tolerance
from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.data.validation import all_usable
from streamgmm.core.limits import MAX_MAGNITUDE
from streamgmm.core.model.gaussians import DIAG, FULL, TIED, Gaussians
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.alone import BadValue, GroupSettings
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import FAILURES, Group, Status
from streamgmm.grouped.tiles import Tile
from streamgmm.search.agreement import n_agreeing
from streamgmm.search.easy import easy_fits
from streamgmm.search.optimum import SHORT_STEPS
from streamgmm.search.tables import Tables


@dataclass(frozen=True, repr=False)
class FitCells:
    """The task that fits a ``span`` of a tile's cells, and returns their maps."""

    group_settings: GroupSettings
    span: slice
    n_components: int  # the length of the component axis of the maps
    starts: Sequence[Gaussians | None] = ()  # each cell's mixture, for a warm start

    def __call__(self, tile: Tile) -> Maps:
        weights = None if tile.weights is None else tile.weights[self.span]
        cells = Tile(tile.locations[self.span], weights, 0)
        (count, n, _), d = cells.locations.shape, len(self.group_settings.features)
        maps = mapping.blank(count, self.n_components, d)
        with single_threaded_blas():
            if self._may_be_easy(n, d):
                self._put_easy(maps, cells)
            for i in np.flatnonzero(maps["status"]).tolist():  # the cells that are not fitted yet
                start = self.starts[i] if self.starts else None
                outcome = self.group_settings.starting_from(start).fit(cells.block(i))
                if isinstance(outcome, BadValue):
                    outcome = FAILURES[outcome.status]
                mapping.put(maps, i, Group(i, outcome))
        return maps

    def _may_be_easy(self, n: int, d: int) -> bool:
        """Return whether ``easy_fits`` can replace separate fits of cells with ``n`` rows.

        It can only if each fit would run the default search on all rows of its cell.
        """
        settings, logarithmic = self.group_settings.settings, self.group_settings.logarithmic
        return (
            not (settings.has_choice or any(settings.start.parts) or self.starts)
            and not (settings.is_constrained or settings.auxiliary or logarithmic)
            and settings.families[0] in (FULL, TIED, DIAG)
            and (settings.algorithm, settings.init_params, settings.n_init) == ("auto", "auto", 1)
            and n_agreeing(settings.sizes[0]) == n_agreeing(1)  # easy_fits runs only three starts
            and settings.max_iter >= SHORT_STEPS
            and settings.tol > 0
            and n <= survey_job(settings, d, 0).size
        )

    def _put_easy(self, maps: Maps, cells: Tile) -> None:
        """Fit all cells in one compiled loop. Write the results of those that prove to be easy."""
        settings, weights = self.group_settings.settings, self._usable_weights(cells)
        (k,), (family,), d = settings.sizes, settings.families, cells.locations.shape[2]
        tables, rng = Tables.of(cells.locations, weights), np.random.default_rng([settings.seed, 0])
        tol = exact_tolerance(settings)
        found = easy_fits(tables, k, family, settings.ridge, settings.resolution, rng, tol)
        easy, covariances = found.index, found.covariances
        if len(easy) < len(weights):  # Otherwise there is no need for a copy.
            weights = weights[easy]
        covariances = matrices_of(covariances.reshape(-1, d)) if family.diagonal else covariances
        total, squares = weights.sum(axis=1), np.einsum("ij,ij->i", weights, weights)
        are_counts = cells.weights is None or (weights == np.floor(weights)).all(axis=1)
        values_by_map = {
            "weights": found.weights,
            "means": found.means,
            "covariances": covariances.reshape(-1, k, d, d),
            "n_components": k,
            "covariance_type": mapping.COVARIANCE_TYPES.index(family),
            "log_likelihood": found.log_likelihood,
            "converged": True,
            "status": Status.FITTED,
            "n_rows": np.count_nonzero(weights, axis=1),
            "total_weight": total,
            "n_effective": settings.n_effective or np.where(are_counts, total, total**2 / squares),
            "resolution": found.resolution,
        }
        for name, values in values_by_map.items():
            maps[name][easy] = values

    def _usable_weights(self, cells: Tile) -> Array:
        """Return the weights for ``easy_fits``. A dropped row gets zero.

        A cell with an extreme value, or a missing value that is not dropped, gets only zeros.
        That leaves the cell to a separate fit, which handles or reports the value.
        """
        locations, weights, _ = cells
        if weights is None and all_usable(locations):
            return np.broadcast_to(1.0, locations.shape[:2])
        weights = np.ones(locations.shape[:2]) if weights is None else weights
        is_nan, missing = np.isnan(locations), self.group_settings.settings.missing
        is_dropped = np.isnan(weights) | is_nan.any(axis=2)
        is_unusual = (np.abs(locations) > MAX_MAGNITUDE).any(axis=2) | (weights > MAX_MAGNITUDE)
        is_unusual |= (weights < 1 / MAX_MAGNITUDE) & (weights != 0)
        if missing != "drop":
            is_unusual |= is_dropped & ~(is_nan.all(axis=2) & (missing == "marginalize"))
        return np.where(is_dropped | is_unusual.any(axis=1, keepdims=True), 0.0, weights)
