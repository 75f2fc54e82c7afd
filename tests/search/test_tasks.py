"""A search is a pure function, so any executor may run it."""

import pickle

import pytest

from streamgmm import GaussianMixture
from streamgmm.batch import fit
from streamgmm.batch.reads import Reads
from streamgmm.core.executor import THREADS
from streamgmm.engine.passes import Reader
from streamgmm.estimator.arguments import batch_settings
from streamgmm.inputs.samples import open_samples
from tests.helpers import problem


class ByValue:
    """Sends everything through pickle, as a cluster would, and runs the last task first."""

    n_workers = 7

    def __init__(self):
        self.n_scattered, self.names = 0, []

    def scatter(self, value):
        self.n_scattered += 1
        return pickle.dumps(value)

    def map(self, function, shared, items):
        tasks = [pickle.dumps((function, item)) for item in items]
        self.names += [function.__name__] * len(tasks)
        loaded = map(pickle.loads, reversed(tasks))
        results = [pickle.dumps(each(pickle.loads(shared), item)) for each, item in loaded]
        return map(pickle.loads, reversed(results))


def fitted(executor, X, **arguments):
    settings = batch_settings(GaussianMixture(random_state=0, **arguments).get_params(), 2, None)
    run = fit.BatchFit(settings, range(2), fit.ProgressListener(), executor=executor)
    Reads(Reader(open_samples(X), "raise"), run).run()
    return run.best_candidate.current


@pytest.mark.parametrize(
    ("arguments", "least"),
    [
        ({"n_components": 4, "n_init": 3}, {"search_one_size": 3, "search_whole_sample": 3}),
        ({"n_components": range(2, 6), "covariance_type": "auto"}, {"search_sizes": 4}),
        ({"n_components": 4, "algorithm": "em", "n_init": 2, "max_iter": 3}, {"draw_start": 2}),
    ],
)
def test_the_bits_do_not_depend_on_the_executor(monkeypatch, arguments, least):
    monkeypatch.setattr(fit, "sample_size", lambda *_: 500)
    X, elsewhere = problem(n=150_000, k=4, spread=2.0)[0], ByValue()
    assert fitted(elsewhere, X, **arguments).has_parameters_of(fitted(THREADS, X, **arguments))
    assert elsewhere.n_scattered == 1
    assert all(elsewhere.names.count(name) >= count for name, count in least.items())
