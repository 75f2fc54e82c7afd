"""When a stream updates, and when it is reviewed."""

from dataclasses import replace

import numpy as np
import pytest

from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.online.memory import Memory
from streamgmm.online.schedule import Schedule
from streamgmm.online.settings import StreamSettings

SETTINGS = StreamSettings(2, 1, FULL, None, 1000.0, None, 0)


def memory(n_points, age=0.0, shift=0.0):
    mixture = Gaussians.unit(FULL, np.array([[0.0], [10 + shift]]))
    return Memory(mixture=mixture, n_points=n_points, n_remembered=1400.0, age=age)


SETTLED = Schedule.first(memory(20_000), SETTINGS)


def test_the_warm_up_is_reviewed_each_time_it_quadruples_until_the_reservoir_is_full():
    schedule, reviews = Schedule.first(memory(64), SETTINGS), []
    for n_points in range(64, 80_000, 64):
        if schedule.is_due(now := memory(n_points), SETTINGS):
            schedule = schedule.concluded(now, now, SETTINGS)
            reviews.append(n_points)
    assert reviews == [256, 1024, 4096, SETTINGS.reservoir_size]


@pytest.mark.parametrize(
    ("later", "is_due"),
    [
        (memory(21_000, age=1, shift=1), True),
        (memory(90_000, age=70, shift=0.1), False),
        (memory(20_200, age=0.2, shift=1), False),
        (memory(20_100, age=1, shift=1), False),
    ],
    ids=["drifted", "within noise", "too soon", "too few rows"],
)
def test_a_settled_stream_is_reviewed_when_it_has_drifted(later, is_due):
    assert SETTLED.is_due(later, SETTINGS) == is_due
    assert not SETTLED.is_due(later, replace(SETTINGS, n_components=1))


def test_unequal_weights_make_more_of_a_drift_count_as_noise():
    later = memory(21_000, age=1, shift=0.5)
    assert SETTLED.is_due(later, SETTINGS)
    assert not SETTLED.is_due(later, SETTINGS, evenness=0.1)


def test_a_drift_is_followed_up_once_after_the_old_regime_is_forgotten():
    drifted, early, late = (memory(20_000 + 1000 * age, age, shift=1) for age in (1, 5, 6))
    schedule = SETTLED.concluded(drifted, drifted, SETTINGS)
    assert (schedule.is_due(early, SETTINGS), schedule.is_due(late, SETTINGS)) == (False, True)
    assert not schedule.concluded(late, late, SETTINGS).is_due(memory(90_000, 70, 1), SETTINGS)


def test_a_merge_is_postponed_for_four_half_lives_from_the_first_time():
    schedule = SETTLED.postponed(memory(21_000, 1)).postponed(memory(24_000, 4))
    assert schedule.is_due(memory(24_500, 4.5), SETTINGS)
    assert schedule.may_wait(memory(25_000, 5))
    assert not schedule.may_wait(memory(25_100, 5.1))


@pytest.mark.parametrize(
    ("remembered", "interval"), [(10, 16), (1400, 128), (1700, 192), (1e9, 16_384)]
)
def test_updates_come_every_eighth_of_the_memory_within_bounds(remembered, interval):
    now = replace(memory(20_000), n_remembered=remembered)
    assert now.interval(SETTINGS) == interval
    assert now.interval(replace(SETTINGS, update_every=7)) == 7
