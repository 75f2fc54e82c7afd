"""A refit is shared by the calls that fill the next update."""

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture
from streamgmm.online import stream
from streamgmm.online.staged import Staged
from tests.helpers import problem


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_each_call_does_one_stage_and_no_stage_is_done_twice(monkeypatch, kind):
    X, refitting, calls, row = problem(n=2200)[0], stream.refitting, {}, 0

    def counted(memory, *rest):
        stages = refitting(memory, *rest)
        try:
            while True:
                calls.setdefault(memory.n_points, []).append(row)
                yield next(stages)
        except StopIteration as end:
            return end.value

    whole = GaussianMixture(3).partial_fit(X)
    monkeypatch.setattr(stream, "refitting", counted)
    model = GaussianMixture(3)
    for row in range(0, len(X), 4):
        model.partial_fit(kind(X[row : row + 4]))
    assert model.mixture_ == whole.mixture_
    rows = calls[max(calls)]
    assert 4 < len(rows) < 20
    assert set(np.diff(rows)) == {4}


def test_an_interrupted_stage_begins_the_work_again():
    interruptions = [KeyboardInterrupt]

    def stages():
        yield
        if interruptions:
            raise interruptions.pop()
        return "done"

    work = Staged(stages)
    with pytest.raises(KeyboardInterrupt):
        work.result()
    assert work.result() == "done"
