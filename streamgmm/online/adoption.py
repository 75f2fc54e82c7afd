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

_LAGGING = 0.5  # A component this many nats from its recent rows starts again from them.
_APART = 4.0  # Components this many nats apart belong to different regimes (states of the process).
_LEAST_FRACTION = 0.25  # A new component starts with at least this times its reservoir weight.


def with_adopted(
    memory: Memory,
    new: Gaussians,
    identities: Gaussians,
    objective: SampleObjective,
    settings: StreamSettings,
    wholly: bool = False,
) -> Memory:
    """Return the memory with the ``new`` mixture in place of the current one.

    Each new component gets the index of a similar one in ``identities``. Unless ``wholly``,
    components that have not changed keep their own statistics.
    """
    current, size = memory.mixture, objective.rows.effective_size
    assert isinstance(current, Gaussians)
    distances = np.minimum(_divergences(identities, new), _divergences(new, identities).T)
    costs = np.log1p(distances) * current.weights[:, None]  # Heavy components keep their index.
    new = new.take(linear_sum_assignment(costs.round(9))[1])
    noise = 2 * new.n_free / len(new) / np.maximum(size * new.weights, 1)
    changed = wholly | (_divergences(current, new).diagonal() > np.minimum(noise, _LAGGING))
    if not memory.is_forgetting(settings):
        changed |= np.abs(new.weights - current.weights) > 4 * np.sqrt(new.weights / size)
    if not changed.any():
        return memory
    weights = np.where(changed, new.weights, current.weights)
    if memory.is_forgetting(settings):  # The reservoir's weights are too recent for the model.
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
    """Replace each component that is far from its recent rows by its ``refitted`` form.

    Such a component still covers a regime that has ended. ``live`` has the indices of the
    components that have recent rows, and ``refitted`` has only those components.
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
    fresh = objective.final_step.widened(new.covariances, times=-1)
    covariances = np.where(broadcastable(changed, fresh), fresh, old.covariances())
    scatter = broadcastable(mass, covariances) * covariances
    moments = Moments(mass, means, scatter, old.log_likelihood, old.exponent)
    return memory.with_moments(moments, current, settings)


def merges_live_regimes(new: Gaussians, reference: Gaussians, rows: Rows) -> bool:
    """Return whether ``new`` merges two distinct ``reference`` components that both get rows.

    Just after a regime has moved, such a merge seems the best way to free a component. But it is
    better to wait, because the regime's old component will soon be free.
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
