"""Other threads and Ctrl-C see a batch learned whole, or not at all."""

import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture, load
from tests.helpers import in_pieces, problem

X = problem(n=6000)[0]


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def test_a_reader_sees_whole_batches_and_leaves_nothing_stale(tmp_path):
    model, done, seen = GaussianMixture().partial_fit(X[:100]), threading.Event(), []

    def read():
        while not done.is_set():
            model.save(tmp_path / "seen.json")
            saved = load(tmp_path / "seen.json")
            seen.append((saved.n_rows_, saved.means_[0], model.means_))

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read)
        try:
            for stop in range(110, 6001, 10):
                model.partial_fit(X[stop - 10 : stop])
                np.testing.assert_allclose(model.means_[0], X[:stop].mean(axis=0))
        finally:
            done.set()
        reading.result()
    assert seen
    for n_rows, mean, _ in seen:
        assert n_rows % 10 == 0
        np.testing.assert_allclose(mean, X[:n_rows].mean(axis=0))


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_writers_lose_no_rows(form):
    model = GaussianMixture()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(model.partial_fit, map(form, np.split(X, 300))))
    assert (model.n_rows_, model.total_weight_) == (6000, 6000)
    np.testing.assert_allclose(model.covariances_[0], np.cov(X.T, bias=True))


def interrupt_at(count):
    """A tracer that raises as Ctrl-C would, at the so-manyth line of the stream's own code."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "").startswith("streamgmm.online"):
            return None
        if event == "line" and next(lines) == count:
            raise KeyboardInterrupt
        return trace

    return trace


@pytest.mark.parametrize(
    "form", [np.asarray, np.ndarray.tolist, pd.DataFrame, lambda rows: in_pieces(rows, (30, 10))]
)
@pytest.mark.parametrize("method", ["partial_fit", "score_and_learn"])
def test_ctrl_c_at_any_line_leaves_no_trace(tmp_path, form, method):
    rows = np.vstack([X[99], X[100:139]])  # the first merges with a row that is waiting
    model, unbroken = (GaussianMixture(2).partial_fit(X[:100]) for _ in range(2))
    tracer = sys.gettrace()
    for count in itertools.count(0, 3):
        sys.settrace(interrupt_at(count))
        try:
            getattr(model, method)(form(rows))
            break
        except KeyboardInterrupt:
            assert (model.n_rows_, model.mixture_) == (100, unbroken.mixture_)
        finally:
            sys.settrace(tracer)
    assert count > 100
    model.save(tmp_path / "model.json")
    unbroken.partial_fit(rows).save(tmp_path / "unbroken.json")
    assert (tmp_path / "model.json").read_bytes() == (tmp_path / "unbroken.json").read_bytes()
