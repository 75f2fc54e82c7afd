"""Reviews: what running sums cannot do. A search on the reservoir gives births and merges.

The search sees only coarsened weights and hard labels. Streams that differ by rounding,
as when a row is split, therefore take the same decisions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamgmm.core.arrays import Array, coarsened, spread
from streamgmm.core.floor import Floor, robust_variances
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.rows import Rows, Wanted
from streamgmm.online.memory import Memory, Rules
from streamgmm.search import starts
from streamgmm.search.columns import column_moments, floor_for
from streamgmm.search.landscape import MARGIN, Fit, Landscape
from streamgmm.search.optimum import Search, in_standard_order, search_size
from streamgmm.search.sampling import estimated, merged, thinned
from streamgmm.search.starts import Start

_EFFORT = 0.25  # of a batch search
_DRIFT = 0.02  # nats that the model must have moved, beyond noise, to be reviewed
_WORTH_ADOPTING = 0.005  # nats, beyond what overfitting the reservoir would gain
_LEFT_BEHIND = 0.5  # nats from its recent rows, at which a component starts afresh on them
_STRETCHED = 0.2  # in the log of its volume, by which a component has outgrown its anchor
_APART = 4.0  # nats between components that are plainly different regimes
_FADED = 2.0**-12  # the share of the reservoir, oldest first, that a review ignores
# In half-lives; none is round, so that rounding never decides. By the last two, a regime
# that has ended is out of the reservoir.
_SPACING, _PATIENCE, _FOLLOW_UP = 0.2501, 4.0001, 4.5001
_LEAST_SPACING = 128  # points


@dataclass(frozen=True, eq=False)
class Schedule:
    """``reference`` is the model as the last review left it.

    ``anchors`` is the same, except that a component which has since stretched over a second
    regime is remembered as it was: its index belongs to the first.
    """

    reference: Gaussians
    anchors: Gaussians
    n_points: int
    clock: float
    routine_at: int | None  # the next review of the warm-up, in points
    follow_up_at: float | None = None
    waiting_since: float | None = None

    def is_due(self, memory: Memory, rules: Rules) -> bool:
        mixture = memory.mixture
        assert mixture is not None
        if rules.n_components == 1:
            return False
        if self.routine_at is not None and memory.n_points >= self.routine_at:
            return True
        if memory.n_points < self.n_points + _LEAST_SPACING or (
            rules.half_life and memory.clock < self.clock + _SPACING
        ):
            return False
        if self.follow_up_at is not None and memory.clock >= self.follow_up_at:
            return True
        return self.has_drifted(memory)

    def has_drifted(self, memory: Memory) -> bool:
        mixture = memory.mixture
        assert mixture is not None
        return (
            mixture.q(mixture) - self.reference.q(mixture)
            > _DRIFT + 2 * mixture.n_parameters / memory.depth
        )


def first_model(
    memory: Memory, rows: Rows, rules: Rules, start: Start
) -> tuple[Memory, Schedule] | None:
    """End the warm-up with a search; None while there are too few distinct points.

    ``rows`` are the last tick's, and already in the reservoir.
    """
    landscape = _landscape(memory, rules, whole=True)
    if len(landscape.rows) < rules.n_components or not column_moments(landscape.rows).mass.all():
        return None
    search = _search(landscape, memory, rules)
    mixture = start.completed(
        landscape, lambda: in_standard_order(search.best(rules.n_components).mixture, landscape)
    )
    if any(start.parts):
        mixture = search.climb(mixture).mixture
    counted = rules.decayed(rows)[0]
    if memory.n_points > len(rows):  # earlier ticks found too few distinct points
        assert memory.sample is not None
        picked = estimated(memory.sample)
        counted = Rows(picked.locations, picked.weights, picked.exponent, landscape.rows.incomplete)
    memory = replace(memory, robust_variances=robust_variances(landscape.rows.locations))
    memory = memory.holding(counted.moments(mixture), mixture, rules)
    return memory, _concluded(memory, rules, routine=True)


def _concluded(memory: Memory, rules: Rules, routine: bool) -> Schedule:
    assert memory.mixture is not None
    routine_at = (
        min(4 * memory.n_points, rules.reservoir_size)
        if routine and memory.n_points < rules.reservoir_size
        else None
    )
    return Schedule(memory.mixture, memory.mixture, memory.n_points, memory.clock, routine_at)


def review(memory: Memory, schedule: Schedule, rules: Rules) -> tuple[Memory, Schedule]:
    """Search the reservoir from the current model, and adopt what is clearly better."""
    current, landscape = memory.mixture, _landscape(memory, rules)
    assert current is not None
    routine = schedule.routine_at is not None and memory.n_points >= schedule.routine_at
    follow_up = (
        memory.clock + _FOLLOW_UP if rules.half_life and schedule.has_drifted(memory) else None
    )
    if (
        follow_up is None
        and schedule.follow_up_at is not None
        and memory.clock < schedule.follow_up_at
    ):
        follow_up = schedule.follow_up_at
    if len(landscape.rows) > rules.n_components * 2:
        robust = robust_variances(landscape.rows.locations)
        known = robust if memory.robust_variances is None else memory.robust_variances
        memory = replace(memory, robust_variances=np.where(robust > 0, robust, known))
        labels = landscape.rows.sweep(current, Wanted(label=True)).label
        same, best = _proposals(landscape, labels, memory, rules, routine)
        if rules.half_life is None:
            memory = _adopt_if_better(memory, landscape, best, schedule, rules)
        elif best.score < same.score + _threshold(landscape, current):
            memory = _caught_up(memory, same.mixture, np.unique(labels), landscape, rules)
        else:
            since = memory.clock if schedule.waiting_since is None else schedule.waiting_since
            if memory.clock < since + _PATIENCE and _merges_live_regimes(
                best.mixture, schedule.anchors, landscape.rows
            ):
                waiting = replace(
                    schedule, n_points=memory.n_points, clock=memory.clock, waiting_since=since
                )
                return memory, replace(waiting, routine_at=None, follow_up_at=memory.clock)
            memory = _adopted(memory, best.mixture, landscape, schedule, rules)
    concluded = _concluded(memory, rules, routine)
    if not routine:
        concluded = replace(concluded, anchors=_anchored(concluded.reference, schedule.anchors))
    return memory, replace(
        concluded,
        follow_up_at=follow_up,
        routine_at=concluded.routine_at if routine else schedule.routine_at,
    )


def _anchored(current: Gaussians, anchors: Gaussians) -> Gaussians:
    wider = (anchors.log_peaks - np.log(anchors.weights)) - (
        current.log_peaks - np.log(current.weights)
    )
    inside = (current.whiten(anchors.means - current.means) ** 2).sum(axis=1) < _APART**2
    stretched = (wider > _STRETCHED) & inside
    means = np.where(stretched[:, None], anchors.means, current.means)
    covariances = np.where(
        spread(stretched, current.covariances), anchors.covariances, current.covariances
    )
    return Gaussians(current.untied(), current.weights, means, covariances)


def _landscape(memory: Memory, rules: Rules, whole: bool = False) -> Landscape:
    assert memory.sample is not None
    picked = estimated(memory.sample)
    weights = coarsened(picked.weights)
    recent = weights > 0
    if rules.half_life and not whole:
        recent &= weights.cumsum() > _FADED * weights.sum()
    rows = merged(picked.locations[recent], weights[recent])[0]
    floor = floor_for(column_moments(rows), robust_variances(rows.locations), rules.ridge)
    return Landscape(rows, rules.kind, floor, partial=True)


def _search(landscape: Landscape, memory: Memory, rules: Rules) -> Search:
    size = search_size(rules.n_components, rules.n_features, rules.kind.diagonal) // 2
    rng = np.random.default_rng([rules.seed, memory.n_points])
    return Search(
        landscape.on(thinned(landscape.rows, size), len(landscape.rows) > size), rng, effort=_EFFORT
    )


def _proposals(
    landscape: Landscape, labels: Array, memory: Memory, rules: Rules, afresh: bool
) -> tuple[Fit, Fit]:
    """The components that have rows, refitted; and the best arrangement of all of them."""
    search = _search(landscape, memory, rules)
    live, dense = np.unique(labels, return_inverse=True)
    same = landscape.climb(starts.from_labels(landscape, dense, len(live)), steps=30)
    fit = search.landscape.judge(same.mixture)
    while len(fit.mixture) < rules.n_components:
        fit = search.grown(fit, tries=1)
    k = rules.n_components
    fit = (
        search.best(k, rival=fit.mixture, patience=3) if afresh else search.repair(fit, patience=3)
    )
    steps = landscape.steps_within(0.1, rules.n_components, 20, 200) if afresh else 20
    return same, landscape.climb(fit.mixture, steps)


def _threshold(landscape: Landscape, mixture: Gaussians) -> float:
    return _WORTH_ADOPTING + 1.5 * mixture.n_parameters / landscape.rows.effective_size


def _adopt_if_better(
    memory: Memory, landscape: Landscape, best: Fit, schedule: Schedule, rules: Rules
) -> Memory:
    """With nothing forgotten. While the reservoir holds every row, any gain on it is real."""
    assert memory.mixture is not None and memory.sample is not None
    exact = len(memory.sample.picked) < memory.sample.size and schedule.routine_at is not None
    margin = MARGIN if exact else _threshold(landscape, best.mixture)
    if best.score < landscape.judge(memory.mixture).score + margin:
        return memory
    return _adopted(memory, best.mixture, landscape, schedule, rules, keep_unchanged=not exact)


def _adopted(
    memory: Memory,
    new: Gaussians,
    landscape: Landscape,
    schedule: Schedule,
    rules: Rules,
    keep_unchanged: bool = True,
) -> Memory:
    """Components that the search left alone keep their statistics, which rest on more rows."""
    current = memory.mixture
    assert current is not None
    distances = _divergences(schedule.anchors, new)
    new = new.take(
        linear_sum_assignment(
            np.log1p(np.minimum(distances, _divergences(new, schedule.anchors).T)).round(6)
        )[1]
    )
    noise = (
        2 * new.n_parameters / len(new) / np.maximum(landscape.rows.effective_size * new.weights, 1)
    )
    changed = (_divergences(current, new).diagonal() > np.minimum(noise, _LEFT_BEHIND)) | (
        not keep_unchanged
    )
    if rules.half_life is None:
        changed |= np.abs(new.weights - current.weights) > 4 * np.sqrt(
            new.weights / landscape.rows.effective_size
        )
    if not changed.any():
        return memory
    weights = np.where(changed, new.weights, current.weights)
    if rules.half_life:  # the reservoir's weights are more recent than the model's should be
        weights[changed] *= max(current.weights[changed].sum() / new.weights[changed].sum(), 0.25)
    return _with_components(memory, new, changed, weights / weights.sum(), landscape.floor, rules)


def _caught_up(
    memory: Memory, refitted: Gaussians, live: Array, landscape: Landscape, rules: Rules
) -> Memory:
    """Restart the components that are still stretched over a regime that has ended."""
    current = memory.mixture
    assert current is not None
    new = refitted.take(np.minimum(live.searchsorted(np.arange(len(current))), len(live) - 1))
    rows = landscape.rows.effective_size * refitted.weights
    enough = np.zeros(len(current), bool)
    enough[live] = rows > 4 * current.n_parameters / len(current)
    behind = enough & (_divergences(current, new).diagonal() > _LEFT_BEHIND)
    return (
        _with_components(memory, new, behind, current.weights, landscape.floor, rules)
        if behind.any()
        else memory
    )


def _with_components(
    memory: Memory, new: Gaussians, changed: Array, weights: Array, floor: Floor, rules: Rules
) -> Memory:
    old, current = memory.moments, memory.mixture
    assert old is not None and current is not None
    mass = weights * old.mass.sum()
    means = np.where(changed[:, None], new.means, old.means)
    fresh = floor.add_ridge(new.covariances, times=-1)
    covariances = np.where(spread(changed, fresh), fresh, old.covariances())
    moments = Moments(
        mass, means, spread(mass, covariances) * covariances, old.log_likelihood, old.exponent
    )
    return memory.holding(moments, current, rules)


def _merges_live_regimes(new: Gaussians, reference: Gaussians, rows: Rows) -> bool:
    """Whether two distinct components that both still get rows would become one.

    Just after a regime has moved, that looks cheapest. Soon its old component will be free.
    """
    live = rows.moments(reference).mass / rows.total > reference.weights / 2
    homes = Rows(reference.means).sweep(new, Wanted(label=True)).label
    apart = _divergences(reference, reference) > _APART
    return bool((np.outer(live, live) & (homes[:, None] == homes) & apart & apart.T).any())


def _divergences(models: Gaussians, truths: Gaussians) -> Array:
    """KL(truth j ‖ model i) at [i, j], leaving the mixing weights aside."""
    d = models.n_features
    own = truths.log_peaks - np.log(truths.weights) - d / 2
    columns = [models.expected_scores(truths, j) for j in range(len(truths))]
    return np.maximum(own - (np.array(columns).T - np.log(models.weights)[:, None]), 0)
