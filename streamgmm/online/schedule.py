"""Decides when a stream's model is due for a refit on its reservoir."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamgmm.core.arrays import broadcastable
from streamgmm.core.model.gaussians import Gaussians, moment_matched
from streamgmm.online.memory import Memory
from streamgmm.online.settings import StreamSettings

_DRIFT = 0.02  # The model must have moved by this many nats, beyond noise.
_STRETCHED = 0.2  # A component has stretched if the logarithm of its volume grew by this much.
_WITHIN = 4.0  # A component covers its old mean within this many standard deviations.
_LEAST_SPACING = 128  # Refits are at least this many points apart.
_WARM_UP_GROWTH = 4  # A young stream is refitted each time that it grows by this factor.
_SPACING = 0.25  # Refits are at least this many half-lives apart.
_PATIENCE = 4.0  # A refit that would merge clusters in use may wait for this many half-lives.
_FOLLOW_UP = 4.5  # This many half-lives after a drift, its earlier rows have left the reservoir.


@dataclass(frozen=True, eq=False)
class Schedule:
    """The state of the last refit, from which the time of the next is decided.

    ``reference`` is the model as that refit left it, at ``n_points`` and an ``age`` in half-lives.
    After a refit, each component takes the index of its match in ``identities``.
    """

    reference: Gaussians
    identities: Gaussians
    n_points: int
    age: float
    routine_at: int | None  # The next refit of the young stream is at this many points.
    follow_up_at: float | None = None  # Another refit is due at this age.
    waiting_since: float | None = None  # A refit was first postponed at this age.

    @classmethod
    def first(cls, memory: Memory, settings: StreamSettings) -> Schedule:
        """Return a new schedule, with the current model as its reference."""
        assert memory.mixture is not None
        routine_at = min(_WARM_UP_GROWTH * memory.n_points, settings.reservoir_size)
        is_ahead = routine_at > memory.n_points
        mixture = moment_matched(memory.mixture)
        return cls(mixture, mixture, memory.n_points, memory.age, routine_at if is_ahead else None)

    def is_due(self, memory: Memory, settings: StreamSettings, evenness: float = 1.0) -> bool:
        """Return whether to refit now. ``evenness`` is 1 for equal weights, and otherwise less."""
        if not memory.needs_refits(settings):
            return False
        if self.is_routine(memory):
            return True
        is_recent = memory.is_forgetting(settings) and not _is_older(memory, self.age + _SPACING)
        if is_recent or memory.n_points < self.n_points + _LEAST_SPACING:
            return False
        return self._follow_up_is_due(memory) or self._has_drifted(memory, evenness)

    def is_routine(self, memory: Memory) -> bool:
        """Return whether a young stream has grown enough for its next routine refit."""
        return self.routine_at is not None and memory.n_points >= self.routine_at

    def may_wait(self, memory: Memory) -> bool:
        """Return whether a refit may still be postponed."""
        return self.waiting_since is None or not _is_older(memory, self.waiting_since + _PATIENCE)

    def postponed(self, memory: Memory) -> Schedule:
        """Return the schedule after a postponed refit: it keeps the reference and retries soon."""
        since = memory.age if self.waiting_since is None else self.waiting_since
        return Schedule(
            self.reference, self.identities, memory.n_points, memory.age, None, memory.age, since
        )

    def concluded(self, before: Memory, after: Memory, settings: StreamSettings) -> Schedule:
        """Return the schedule after a refit that took the memory from ``before`` to ``after``."""
        follow_up_at = None if self._follow_up_is_due(before) else self.follow_up_at
        if settings.half_life and self._has_drifted(before):
            follow_up_at = before.age + _FOLLOW_UP
        fresh = replace(Schedule.first(after, settings), follow_up_at=follow_up_at)
        if self.is_routine(before):
            return fresh
        identities = self._identities_after(fresh.reference)
        return replace(fresh, identities=identities, routine_at=self.routine_at)

    def _follow_up_is_due(self, memory: Memory) -> bool:
        """Return whether to refit again, now that the rows from before a drift are gone."""
        return self.follow_up_at is not None and _is_older(memory, self.follow_up_at)

    def _has_drifted(self, memory: Memory, evenness: float = 1.0) -> bool:
        """Return whether the model has diverged from the reference by more than noise."""
        mixture = memory.mixture
        assert isinstance(mixture, Gaussians)
        noise = 2 * mixture.n_free / (memory.n_remembered * evenness)
        own_score = mixture.weights @ mixture.log_peaks - mixture.n_features / 2
        return bool(own_score - self.reference.q(mixture) > _DRIFT + noise)

    def _identities_after(self, current: Gaussians) -> Gaussians:
        """Return the mixture to match the next refit with. It is mostly the ``current`` one.

        A component that grew to cover both an old and a new cluster keeps its earlier mean and
        covariance, so that its index stays with the old cluster.
        """
        identities = self.identities
        inside = current.distances(identities.means) < _WITHIN**2
        stretched = inside & (identities.log_heights - current.log_heights > _STRETCHED)
        means = np.where(stretched[:, None], identities.means, current.means)
        kept = broadcastable(stretched, current.covariances)
        covariances = np.where(kept, identities.covariances, current.covariances)
        return Gaussians(current.family.untied, current.weights, means, covariances)


def _is_older(memory: Memory, age: float) -> bool:
    """Return whether the stream is older than ``age``, ignoring rounding errors."""
    return round(memory.age - age, 6) > 0
