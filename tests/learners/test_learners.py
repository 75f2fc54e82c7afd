"""Every learner goes through the same state file with the same steps."""

import json

import numpy as np
import pytest

from streamgmm import GaussianMixture, GroupedMixture, Monitor, load
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.selection import Selection
from streamgmm.learners.monitor import MonitorLearner
from streamgmm.learners.state_file import StateFile
from streamgmm.learners.streams import KeyedLearner, StreamLearner
from streamgmm.sources.base import Batch, Reporter, Request, StreamSource

ROWS = np.random.default_rng(0).normal(size=(1200, 2)) + 6 * (np.arange(1200) % 3 == 0)[:, None]
ROWS[900] = 50
KEYS = Keys(np.arange(1200)[None] % 2, [["a", "b"]])
LEARNERS = pytest.mark.parametrize(
    ("learner_type", "arguments", "model_type"),
    [
        (StreamLearner, {"half_life": 500}, GaussianMixture),
        (KeyedLearner, {"half_life": 500, "by": ["key"]}, GroupedMixture),
        (MonitorLearner, {"warm_up": 100}, Monitor),
        (MonitorLearner, {"warm_up": 100, "by": ["key"]}, Monitor),
    ],
)


class Source(StreamSource):
    features = ("x", "y")
    poll = position = None

    def __init__(self):
        super().__init__(Request("", Selection(), Reporter(print, print)))


def feed(state, start, stop):
    """Update and save. Return the tail probability of each row."""
    keys = KEYS.take(slice(start, stop)) if state.learner.by else None
    batch = Batch(ROWS[start:stop], None, list(range(start, stop)), keys)
    results = state.update(batch, Source(), scored=True)
    state.save({"source": "rows", "next": stop}, n_skipped=3)
    return results.tail_probability


@LEARNERS
def test_a_restored_learner_goes_on_as_if_it_had_not_stopped(
    tmp_path, learner_type, arguments, model_type
):
    whole, halves, arguments = tmp_path / "a", tmp_path / "b", arguments | {"n_components": 2}
    expected = feed(StateFile(str(whole), learner_type, arguments), 0, 1200)
    first = feed(StateFile(str(halves), learner_type, arguments), 0, 701)
    restored = StateFile(str(halves), learner_type, {})
    assert (restored.positions, restored.n_skipped) == ([{"source": "rows", "next": 701}], 3)
    assert restored.learner.features == ("x", "y")
    np.testing.assert_array_equal(np.r_[first, feed(restored, 701, 1200)], expected)
    assert expected[900] < 1e-9 < expected[899]
    assert json.loads(halves.read_text()) == json.loads(whole.read_text())
    assert type(load(halves)) is type(restored.learner.model) is model_type


@LEARNERS
def test_a_restored_learner_keeps_its_number_of_components(
    tmp_path, learner_type, arguments, model_type
):
    path = str(tmp_path / "state")
    feed(StateFile(path, learner_type, arguments | {"n_components": 1}), 0, 300)
    with pytest.raises(InputError, match="cannot change"):
        StateFile(path, learner_type, {"n_components": 2})


@LEARNERS
def test_a_learner_without_rows_saves_nothing(tmp_path, learner_type, arguments, model_type):
    assert StateFile(str(tmp_path / "state"), learner_type, arguments).save(None, 0) == 0
    assert not list(tmp_path.iterdir())
