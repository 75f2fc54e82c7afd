"""Refits a stream's model on its reservoir, since running sums cannot add or merge components.

The search sees only coarsened weights and hard labels. So streams that differ only by rounding, as
when a row is split in two, take the same decisions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamgmm.core.arrays import Array, coarsened
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step, sweep
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import moment_matched
from streamgmm.online import adoption
from streamgmm.online.memory import Memory
from streamgmm.online.schedule import Schedule
from streamgmm.online.settings import StreamSettings
from streamgmm.online.staged import Stages
from streamgmm.search import starts
from streamgmm.search.columns import column_moments, floor_for
from streamgmm.search.objective import MARGIN, Fit, SampleObjective
from streamgmm.search.optimum import Search, in_standard_order, search_size
from streamgmm.search.sampling import RankedRows, estimated, merged, thinned
from streamgmm.search.starts import Start

_EFFORT = 0.25  # A refit makes this fraction of the effort of a batch search.
_PATIENCE = 3  # The search stops after this many moves in a row have failed.
_FINISHING_STEPS = 10  # The first model gets this many EM steps after its search.
_BEYOND_CHANCE = 1.0  # A move must gain this many nats for each parameter of a component.
_WORTH_ADOPTING = 0.005  # A refit must gain this many nats per row more than overfitting would.
_FADED = 2.0**-12  # A refit ignores the oldest rows, up to this fraction of the reservoir's weight.


def first_model(
    memory: Memory, rows: Rows, settings: StreamSettings, start: Start
) -> tuple[Memory, Schedule] | None:
    """End the warm-up with a search, or return None while there are too few distinct points.

    ``rows`` are those of the last update, and are already in the reservoir.
    """
    assert memory.sample is not None
    sample = estimated(memory.sample)
    memory = replace(memory, resolution=None).with_columns_of(sample)
    objective = _objective_on(sample, memory, settings)
    k = settings.n_components
    if len(objective.rows) < k or not column_moments(objective.rows).mass.all():
        return None
    search = _search_for(objective, memory, settings)
    mixture = start.completed(
        objective, lambda: in_standard_order(search.best(k, patience=_PATIENCE).mixture, objective)
    )
    if any(start.parts):
        mixture = search.run_em(mixture).mixture
    mixture = objective.finished(mixture, _FINISHING_STEPS)
    counted = settings.decayed(rows).rows
    if memory.n_points > len(rows):  # Earlier updates found too few distinct points.
        counted = sample.rows
    memory = memory.with_moments(e_step(counted, mixture), mixture, settings)
    return memory, Schedule.first(memory, settings)


def refitting(
    memory: Memory, schedule: Schedule, settings: StreamSettings
) -> Stages[tuple[Memory, Schedule]]:
    """Search the reservoir from the current model, and adopt the result if it is clearly better.

    Each ``yield`` ends one stage of the work. The new memory and schedule are returned at the end.
    """
    before, current, sample = memory, memory.mixture, _recent(memory, settings)
    assert current is not None
    memory = memory.with_columns_of(sample)
    objective = _objective_on(sample, memory, settings)
    if len(rows := objective.rows) <= 2 * settings.n_components:
        return before, schedule.concluded(before, before, settings)
    labels = sweep(rows, current, label=True).label
    yield
    is_routine = schedule.is_routine(memory)
    same, best = yield from _proposals(objective, labels, memory, settings, is_routine)
    found, identities = moment_matched(best.mixture), schedule.identities
    # With errors, statistics computed under an early, poor model would bias the later models.
    if not memory.is_forgetting(settings) or (settings.auxiliary and is_routine):
        held = memory.sample
        assert held is not None
        # While the reservoir still holds every row, any gain on it is real.
        is_whole = len(held.ranked) < held.size and schedule.routine_at is not None
        margin = MARGIN if is_whole else _gain_needed(objective, best.mixture)
        if not best.score < objective.unfinished(current).score + margin:
            memory = adoption.with_adopted(memory, found, identities, objective, settings, is_whole)
    elif best.score < same.score + _gain_needed(objective, current):
        memory = adoption.with_lagging_restarted(
            memory, moment_matched(same.mixture), np.unique(labels), objective, settings
        )
    elif schedule.may_wait(memory) and adoption.merges_live_regimes(found, identities, rows):
        return memory, schedule.postponed(memory)
    else:
        memory = adoption.with_adopted(memory, found, identities, objective, settings)
    return memory, schedule.concluded(before, memory, settings)


def _recent(memory: Memory, settings: StreamSettings) -> RankedRows:
    """Return the rows of the reservoir that have not faded away."""
    assert memory.sample is not None
    sample = estimated(memory.sample)
    if not settings.half_life:
        return sample
    weights = coarsened(sample.weights)
    return sample.take(np.flatnonzero(weights.cumsum() > _FADED * weights.sum()))


def _objective_on(sample: RankedRows, memory: Memory, settings: StreamSettings) -> SampleObjective:
    """Return the search's objective on these reservoir rows, with rounded weights and a floor."""
    weights = coarsened(sample.weights)
    rows = merged(sample.rows.take(weights > 0, weights[weights > 0]))[0]
    steps, robust = memory.steps(settings), memory.robust_variances
    floor = floor_for(column_moments(rows), rows, settings.ridge, steps, robust)
    return SampleObjective(rows, settings.family, floor, partial=True)


def _search_for(objective: SampleObjective, memory: Memory, settings: StreamSettings) -> Search:
    """Return a search with less effort and fewer rows than in a batch fit, so that it is quick."""
    size = search_size(settings.n_components, settings.n_features, settings.family.diagonal) // 2
    rng = np.random.default_rng([settings.seed, memory.n_points])
    objective = objective.on(thinned(objective.rows, size), len(objective.rows) > size)
    chance = objective.m_step.n_parameters(1) / objective.rows.effective_size
    return Search(objective, rng, effort=_EFFORT, least_gain=_BEYOND_CHANCE * chance)


def _proposals(
    objective: SampleObjective,
    labels: Array,
    memory: Memory,
    settings: StreamSettings,
    afresh: bool,
) -> Stages[tuple[Fit, Fit]]:
    """Return two fits: the current components refitted, and the best mixture that was found.

    ``labels`` has each row's current component; the first fit omits components that have no rows.
    If ``afresh``, the search also tries new starts.
    """
    search = _search_for(objective, memory, settings)
    live, dense = np.unique(labels, return_inverse=True)
    same = objective.run_em(starts.from_labels(objective, dense, len(live)), steps=30)
    fit = unmoved = search.objective.score(same.mixture)
    k = settings.n_components
    while len(fit.mixture) < k:
        yield
        fit = search.grown(fit, tries=1)
    if afresh:
        yield
        fit = search.best(k, fit.mixture, patience=0)
    for repaired in search.repairs(fit, _PATIENCE):
        fit = repaired
        yield
    steps = objective.steps_within(0.1, k, 20, 200) if afresh else 20
    best = same if fit is unmoved else objective.run_em(fit.mixture, steps)
    same, best = (Fit(objective.finished(fit.mixture), fit.score) for fit in (same, best))
    return same, best


def _gain_needed(objective: SampleObjective, mixture: Components) -> float:
    """Return how much a refit must gain to be adopted."""
    return _WORTH_ADOPTING + 1.5 * mixture.n_free / objective.rows.effective_size
