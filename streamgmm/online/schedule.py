"""When a stream's model is due for a review."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamgmm.core.arrays import broadcastable
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.online.memory import Memory
from streamgmm.online.settings import StreamSettings

_DRIFT = 0.02  # nats that the model must have moved, beyond noise
_STRETCHED = 0.2  # in the log of its volume, by which a component has outgrown what it was
_WITHIN = 4.0  # sds
_LEAST_SPACING = 128  # points
_WARM_UP_GROWTH = 4
# In half-lives, each offset so that an update cannot land exactly on it. By the last two, a
# regime that has ended is out of the reservoir.
_SPACING, _PATIENCE, _FOLLOW_UP = 0.2501, 4.0001, 4.5001


@dataclass(frozen=True, eq=False)
class Schedule:
    """``reference`` is the model as the last review left it.

    ``identities`` is the same, except that a component which has since stretched over a second
    regime is remembered as it was: its index belongs to the first.
    """

    reference: Gaussians
    identities: Gaussians
    n_points: int
    age: float
    routine_at: int | None  # the next review of the warm-up, in points
    follow_up_at: float | None = None
    waiting_since: float | None = None

    @classmethod
    def first(cls, memory: Memory, settings: StreamSettings) -> Schedule:
        assert memory.mixture is not None
        routine_at = min(_WARM_UP_GROWTH * memory.n_points, settings.reservoir_size)
        is_ahead = routine_at > memory.n_points
        return cls(
            memory.mixture,
            memory.mixture,
            memory.n_points,
            memory.age,
            routine_at if is_ahead else None,
        )

    def is_due(self, memory: Memory, settings: StreamSettings, evenness: float = 1.0) -> bool:
        """Unequal weights add noise: a recent row is worth ``evenness`` of an equal one."""
        if not memory.needs_refits(settings):
            return False
        if self.is_routine(memory):
            return True
        is_recent = memory.is_forgetting(settings) and memory.age < self.age + _SPACING
        if is_recent or memory.n_points < self.n_points + _LEAST_SPACING:
            return False
        return self._follow_up_is_due(memory) or self._has_drifted(memory, evenness)

    def is_routine(self, memory: Memory) -> bool:
        return self.routine_at is not None and memory.n_points >= self.routine_at

    def may_wait(self, memory: Memory) -> bool:
        return self.waiting_since is None or memory.age < self.waiting_since + _PATIENCE

    def postponed(self, memory: Memory) -> Schedule:
        """After a review that chose to wait: look again soon, against the same reference."""
        since = memory.age if self.waiting_since is None else self.waiting_since
        return Schedule(
            self.reference, self.identities, memory.n_points, memory.age, None, memory.age, since
        )

    def concluded(self, before: Memory, after: Memory, settings: StreamSettings) -> Schedule:
        """After a review that took the memory from ``before`` to ``after``."""
        follow_up_at = None if self._follow_up_is_due(before) else self.follow_up_at
        if settings.half_life and self._has_drifted(before):
            follow_up_at = before.age + _FOLLOW_UP
        fresh = replace(Schedule.first(after, settings), follow_up_at=follow_up_at)
        if self.is_routine(before):
            return fresh
        return replace(
            fresh, identities=self._identities_after(fresh.reference), routine_at=self.routine_at
        )

    def _follow_up_is_due(self, memory: Memory) -> bool:
        return self.follow_up_at is not None and memory.age >= self.follow_up_at

    def _has_drifted(self, memory: Memory, evenness: float = 1.0) -> bool:
        mixture = memory.mixture
        assert mixture is not None
        noise = 2 * mixture.n_parameters / (memory.n_remembered * evenness)
        own = mixture.weights @ mixture.log_peaks - mixture.n_features / 2
        return bool(own - self.reference.q(mixture) > _DRIFT + noise)

    def _identities_after(self, current: Gaussians) -> Gaussians:
        identities = self.identities
        inside = (current.whiten(identities.means - current.means) ** 2).sum(axis=1) < _WITHIN**2
        stretched = inside & (identities.log_heights - current.log_heights > _STRETCHED)
        means = np.where(stretched[:, None], identities.means, current.means)
        kept = broadcastable(stretched, current.covariances)
        covariances = np.where(kept, identities.covariances, current.covariances)
        return Gaussians(current.family.untied, current.weights, means, covariances)
