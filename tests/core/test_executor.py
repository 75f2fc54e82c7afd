"""Work in parallel on threads."""

import threading

import pytest

from streamgmm.core.executor import parallel_map, threads


def test_items_run_at_once_and_come_back_in_order():
    together = threading.Barrier(3, timeout=60)
    with threads(3):
        assert list(parallel_map(lambda i: (together.wait(), i)[1], range(6))) == list(range(6))


def test_work_within_work_stays_on_its_thread():
    def outer(_):
        inner_threads = set(parallel_map(lambda _: threading.get_ident(), range(4)))
        return inner_threads == {threading.get_ident()}

    with threads(2):
        assert all(parallel_map(outer, range(4)))


def test_a_caller_that_stops_early_begins_little_in_vain():
    begun = []
    with threads(2):
        next(parallel_map(begun.append, range(100), may_stop=True))
    assert 1 <= len(begun) <= 2


def test_an_error_reaches_the_caller_and_no_thread_is_left():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError), threads(2):
        list(parallel_map(lambda i: 1 / i, [2, 1, 0, 1]))
    assert threading.active_count() <= before
