"""Reviews: what running sums cannot do. A search on the reservoir gives births and merges.

The search sees only coarsened weights and hard labels. Streams that differ by rounding,
as when a row is split, therefore take the same decisions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamgmm.core.arrays import Array, coarsened
from streamgmm.core.floor import robust_variances
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Outputs, Rows
from streamgmm.online import adoption
from streamgmm.online.memory import Memory
from streamgmm.online.schedule import Schedule
from streamgmm.online.settings import StreamSettings
from streamgmm.search import starts
from streamgmm.search.columns import column_moments, floor_for
from streamgmm.search.landscape import MARGIN, Fit, Landscape
from streamgmm.search.optimum import Search, in_standard_order, search_size
from streamgmm.search.sampling import estimated, merged, thinned
from streamgmm.search.starts import Start

_EFFORT = 0.25  # of a batch search
_WORTH_ADOPTING = 0.005  # nats, beyond what overfitting the reservoir would gain
_FADED = 2.0**-12  # the fraction of the reservoir, oldest first, that a review ignores


def first_model(
    memory: Memory, rows: Rows, settings: StreamSettings, start: Start
) -> tuple[Memory, Schedule] | None:
    """End the warm-up with a search; None while there are too few distinct points.

    ``rows`` are the last update's, and already in the reservoir.
    """
    landscape = _landscape(memory, settings, whole=True)
    if len(landscape.rows) < settings.n_components or not column_moments(landscape.rows).mass.all():
        return None
    search = _search(landscape, memory, settings)
    mixture = start.completed(
        landscape, lambda: in_standard_order(search.best(settings.n_components).mixture, landscape)
    )
    if any(start.parts):
        mixture = search.climb(mixture).mixture
    counted = settings.decayed(rows)[0]
    if memory.n_points > len(rows):  # earlier updates found too few distinct points
        assert memory.sample is not None
        ranked = estimated(memory.sample)
        counted = Rows(ranked.locations, ranked.weights, ranked.exponent, landscape.rows.incomplete)
    memory = replace(memory, robust_variances=robust_variances(landscape.rows.locations))
    memory = memory.with_moments(counted.moments(mixture), mixture, settings)
    return memory, Schedule.first(memory, settings)


def review(memory: Memory, schedule: Schedule, settings: StreamSettings) -> tuple[Memory, Schedule]:
    """Search the reservoir from the current model, and adopt what is clearly better."""
    before, current, landscape = memory, memory.mixture, _landscape(memory, settings)
    assert current is not None
    if len(landscape.rows) <= 2 * settings.n_components:
        return memory, schedule.concluded(before, memory, settings)
    robust = robust_variances(landscape.rows.locations)
    if memory.robust_variances is not None:  # a stuck column keeps the scale it had
        robust = np.where(robust > 0, robust, memory.robust_variances)
    memory = replace(memory, robust_variances=robust)
    labels = landscape.rows.sweep(current, Outputs(label=True)).label
    same, best = _proposals(landscape, labels, memory, settings, schedule.is_routine(memory))
    if settings.half_life is None:
        memory = _adopt_if_better(memory, landscape, best, schedule, settings)
    elif best.score < same.score + _threshold(landscape, current):
        memory = adoption.with_lagging_restarted(
            memory, same.mixture, np.unique(labels), landscape, settings
        )
    elif schedule.may_wait(memory) and adoption.merges_live_regimes(
        best.mixture, schedule.identities, landscape.rows
    ):
        return memory, schedule.postponed(memory)
    else:
        memory = adoption.with_adopted(
            memory, best.mixture, schedule.identities, landscape, settings
        )
    return memory, schedule.concluded(before, memory, settings)


def _landscape(memory: Memory, settings: StreamSettings, whole: bool = False) -> Landscape:
    assert memory.sample is not None
    ranked = estimated(memory.sample)
    weights = coarsened(ranked.weights)
    recent = weights > 0
    if settings.half_life and not whole:
        recent &= weights.cumsum() > _FADED * weights.sum()
    rows = merged(ranked.locations[recent], weights[recent])[0]
    floor = floor_for(column_moments(rows), robust_variances(rows.locations), settings.ridge)
    return Landscape(rows, settings.kind, floor, partial=True)


def _search(landscape: Landscape, memory: Memory, settings: StreamSettings) -> Search:
    size = search_size(settings.n_components, settings.n_features, settings.kind.diagonal) // 2
    rng = np.random.default_rng([settings.seed, memory.n_points])
    return Search(
        landscape.on(thinned(landscape.rows, size), len(landscape.rows) > size), rng, effort=_EFFORT
    )


def _proposals(
    landscape: Landscape, labels: Array, memory: Memory, settings: StreamSettings, afresh: bool
) -> tuple[Fit, Fit]:
    """The components that have rows, refitted; and the best arrangement of all of them."""
    search = _search(landscape, memory, settings)
    live, dense = np.unique(labels, return_inverse=True)
    same = landscape.climb(starts.from_labels(landscape, dense, len(live)), steps=30)
    fit = search.landscape.judge(same.mixture)
    while len(fit.mixture) < settings.n_components:
        fit = search.grown(fit, tries=1)
    k = settings.n_components
    fit = (
        search.best(k, rival=fit.mixture, patience=3) if afresh else search.repair(fit, patience=3)
    )
    steps = landscape.steps_within(0.1, settings.n_components, 20, 200) if afresh else 20
    return same, landscape.climb(fit.mixture, steps)


def _threshold(landscape: Landscape, mixture: Gaussians) -> float:
    return _WORTH_ADOPTING + 1.5 * mixture.n_parameters / landscape.rows.effective_size


def _adopt_if_better(
    memory: Memory, landscape: Landscape, best: Fit, schedule: Schedule, settings: StreamSettings
) -> Memory:
    """With nothing forgotten. While the reservoir holds every row, any gain on it is real."""
    assert memory.mixture is not None and memory.sample is not None
    exact = len(memory.sample.ranked) < memory.sample.size and schedule.routine_at is not None
    margin = MARGIN if exact else _threshold(landscape, best.mixture)
    if best.score < landscape.judge(memory.mixture).score + margin:
        return memory
    return adoption.with_adopted(
        memory, best.mixture, schedule.identities, landscape, settings, wholly=exact
    )
