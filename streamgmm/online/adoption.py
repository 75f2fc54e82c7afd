"""Puts what a refit found into the running statistics, and keeps the components' indices."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step, sweep
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.statistics import Moments
from streamgmm.online.memory import Memory
from streamgmm.online.settings import StreamSettings
from streamgmm.search.objective import SampleObjective

_LAGGING = 0.5  # A component is replaced by its refit if their KL divergence exceeds this.
_APART = 4.0  # Components this many nats apart belong to different regimes (states of the process).
_LEAST_FRACTION = 0.25  # A new component starts with at least this times its reservoir weight.


def with_adopted(
    memory: Memory,
    new: Gaussians,
    identities: Gaussians,
    objective: SampleObjective,
    settings: StreamSettings,
    replace_all: bool = False,
) -> Memory:
    """Return the stream's memory with the ``new`` mixture, from a refit, in place of its own.

    Each new component gets the index of the most similar one in ``identities``, which is the
    mixture as it was before the data changed. Unless ``replace_all``, a component that the refit
    left nearly unchanged keeps its own statistics.
    """
    current, size = memory.mixture, objective.rows.effective_size
    assert isinstance(current, Gaussians)
    distances = np.minimum(_divergences(identities, new), _divergences(new, identities).T)
    costs = np.log1p(distances) * current.weights[:, None]  # Heavy components keep their index.
    new = new.take(linear_sum_assignment(costs.round(9))[1])
    noise = 2 * new.n_free / len(new) / np.maximum(size * new.weights, 1)
    changed = replace_all | (_divergences(current, new).diagonal() > np.minimum(noise, _LAGGING))
    if not memory.is_forgetting(settings):
        changed |= np.abs(new.weights - current.weights) > 4 * np.sqrt(new.weights / size)
    if not changed.any():
        return memory
    weights = np.where(changed, new.weights, current.weights)
    if memory.is_forgetting(settings):
        # The model covers a longer time than the reservoir, so these keep their total weight.
        held = current.weights[changed].sum() / new.weights[changed].sum()
        weights[changed] *= max(held, _LEAST_FRACTION)
    return _with_components(memory, new, changed, weights / weights.sum(), objective, settings)


def with_lagging_restarted(
    memory: Memory,
    refitted: Gaussians,
    live: Array,
    objective: SampleObjective,
    settings: StreamSettings,
) -> Memory:
    """Replace each component that is far from its ``refitted`` form on the reservoir's rows.

    Such a component still covers a cluster that has gone. ``live`` has the indices of the
    components that have rows in the reservoir, and ``refitted`` has only those components.
    """
    current = memory.mixture
    assert isinstance(current, Gaussians)
    new = refitted.take(np.minimum(live.searchsorted(np.arange(len(current))), len(live) - 1))
    rows = objective.rows.effective_size * refitted.weights
    enough = np.zeros(len(current), bool)
    enough[live] = rows > 4 * current.n_free / len(current)
    behind = enough & (_divergences(current, new).diagonal() > _LAGGING)
    if not behind.any():
        return memory
    return _with_components(memory, new, behind, current.weights, objective, settings)


def _with_components(
    memory: Memory,
    new: Gaussians,
    changed: Array,
    weights: Array,
    objective: SampleObjective,
    settings: StreamSettings,
) -> Memory:
    """Replace the statistics of the ``changed`` components by those that ``new`` implies."""
    old, current = memory.moments, memory.mixture
    assert old is not None and current is not None
    mass = weights * old.mass.sum()
    means = np.where(changed[:, None], new.means, old.means)
    # Take off what the M-step adds to covariances, because it will add that again.
    fresh = objective.final_step.widened(new.covariances, times=-1)
    covariances = np.where(broadcastable(changed, fresh), fresh, old.covariances())
    scatter = broadcastable(mass, covariances) * covariances
    moments = Moments(mass, means, scatter, old.log_likelihood, old.exponent)
    return memory.with_moments(moments, current, settings)


def merges_live_regimes(new: Gaussians, reference: Gaussians, rows: Rows) -> bool:
    """Return whether ``new`` joins two distant components of the earlier ``reference`` mixture.

    They count only if each still gets over half of its expected share of the ``rows``. Just after a
    cluster moves, joining two others seems the best way to get a component for its new place. It is
    better to wait, because its old component will soon have no rows and can be used instead.
    """
    live = e_step(rows, reference).mass / rows.total > reference.weights / 2
    homes = sweep(Rows(reference.means), new, label=True).label
    apart = _divergences(reference, reference) > _APART
    return bool((np.outer(live, live) & (homes[:, None] == homes) & apart & apart.T).any())


def _divergences(models: Gaussians, truths: Gaussians) -> Array:
    """Return KL(truth j ‖ model i) at [i, j], without the mixing weights."""
    scores = np.array([models.expected_scores(truths, j) for j in range(len(truths))]).T
    scores -= (models.log_peaks - models.log_heights)[:, None]
    return np.maximum(truths.log_heights - models.n_features / 2 - scores, 0)
