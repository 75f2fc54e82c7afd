"""The rows that a fit keeps, and the nested samples that are made of them."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest

from streamgmm import GaussianMixture, Mixture, open_samples
from streamgmm.batch import fit
from streamgmm.batch.reads import Reads
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.engine.passes import Reader
from streamgmm.estimator.arguments import batch_settings
from streamgmm.search import problem as searches
from streamgmm.search.objective import SampleObjective
from streamgmm.search.redundant import with_redundant_moved
from tests.helpers import assert_same, floor_of, in_pieces, problem, write_csv, write_store

X, W, _ = problem(n=400_000, d=3, spread=1.5)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(fit, "sample_size", lambda *_: 2000)


def subsamples_of(data, weights=None, memory="8MB", missing="raise"):
    model = GaussianMixture(max_iter=0, sample_memory=memory, missing=missing, random_state=0)
    arguments = model.get_params()
    reader = Reader(open_samples(data, weights=weights), missing)
    run = fit.BatchFit(batch_settings(arguments, 3, None), range(3), fit.ProgressListener())
    Reads(reader, run).run()
    return run.selection.starters[FULL].subsamples


def sums(rows):
    moments = e_step(rows, Gaussians.unit(FULL, np.zeros((1, 3))))
    return np.r_[np.ldexp(moments.mass, moments.exponent), moments.means[0]]


def counted(reads, array, chunk=50_000):
    lazy = da.from_array(array, chunks=(chunk, -1))
    return lazy.map_blocks(lambda block: reads.append(len(block)) or block, meta=array[:0])


@pytest.mark.parametrize("scale", [1.0, 1e-250])
def test_each_level_is_unbiased_though_a_few_rows_hold_half_of_the_weight(small_sample, scale):
    weights = W.copy()
    weights[X[:, 0].argsort()[-2000::100]] = W.sum() / 20
    exact = np.r_[weights.sum() * scale, np.average(X, 0, weights)]
    levels = subsamples_of(X, weights * scale).levels
    assert [round(each.n_rows / levels[0].n_rows) for each in levels] == [1, 8]
    for level in levels:
        error = sums(level.rows) - exact
        assert np.abs(error / [exact[0], 2, 2, 2]).max() < 4 / level.n_rows**0.5


def test_levels_do_not_depend_on_the_chunks(small_sample, tmp_path):
    gappy = np.where(np.arange(X.size).reshape(X.shape) % 97, X, np.nan)
    expected = [sums(each.rows) for each in subsamples_of(gappy, W, missing="marginalize").levels]
    for chunk in 7001, 150_000:
        store = write_store(tmp_path, chunk, X=gappy, w=W)
        levels = subsamples_of(store, "w", missing="marginalize").levels
        np.testing.assert_array_equal([sums(each.rows) for each in levels], expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_flat_valley_does_not_magnify_the_rounding_of_other_chunks(seed):
    X, _, _ = problem(seed, 300_000, k=2, d=3)
    model = GaussianMixture(4, random_state=0, sample_memory="24MB")
    assert_same(model.fit(X).mixture_, model.fit(da.from_array(X, chunks=(7000, 3))))


def test_uneven_parts_of_unknown_length_are_kept_once_it_is_known():
    reads = []
    lazy = in_pieces(X, (len(X), *[0] * 60))
    lazy = lazy.map_blocks(lambda block: reads.append(len(block)) or block, meta=X[:0])
    assert GaussianMixture(3, random_state=0, tol=1e-10).fit(lazy).n_passes_ > 2
    assert sum(reads) == 2 * len(X)


@pytest.mark.parametrize("lengths", [(400_000,), (1000, 0, 250_000, 149_000)])
def test_data_of_unknown_length_is_thinned_to_the_bound(small_sample, lengths):
    subsamples = subsamples_of(in_pieces(X, lengths), memory="4MB")
    shares = filter(None, subsamples.retained.shares.gather(lambda share: share))
    assert 5000 < sum(len(rows) for share in shares for rows, _ in share.blocks) < 4e6 / 40
    assert sums(subsamples.levels[-1].rows)[0] == pytest.approx(len(X), rel=0.03)


@pytest.mark.parametrize("missing", ["raise", "marginalize"])
@pytest.mark.parametrize("megabytes", [4, 12, 24])
def test_what_is_held_stays_within_sample_memory(small_sample, tmp_path, megabytes, missing):
    values = X.copy()
    values[::50, 0] = np.nan if missing == "marginalize" else 0
    store = write_store(tmp_path, 20_000, X=values, w=W)
    sums(subsamples_of(store, "w", "1MB", missing).levels[0].rows)  # loads what is needed
    tracemalloc.start()
    try:
        subsamples = subsamples_of(store, "w", megabytes * 10**6, missing)
        assert [sums(level.rows) for level in subsamples.levels]
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.5 * megabytes < held / 1e6 < megabytes + 1


@pytest.mark.parametrize("algorithm", ["auto", "em"])
def test_data_within_the_bound_is_read_once_and_other_data_in_each_pass(algorithm):
    models = {}
    for memory in "512MB", 0:
        reads = []
        model = GaussianMixture(3, algorithm=algorithm, random_state=0, sample_memory=memory)
        models[memory] = model.fit(counted(reads, X))
        assert model.n_passes_ > 1
        assert sum(reads) == len(X) * (1 if memory else model.n_passes_)
    assert models[0].lower_bound_ == pytest.approx(models["512MB"].lower_bound_, abs=1e-5)
    assert algorithm == "auto" or models[0].mixture_ == models["512MB"].mixture_


def test_a_larger_sample_saves_passes(small_sample):
    X, w, _ = problem(n=300_000, k=4, d=3, spread=1.0)
    without, within = (
        GaussianMixture(4, random_state=0, sample_memory=each).fit(X, sample_weight=w)
        for each in (0, "6MB")
    )
    assert within.n_passes_ <= without.n_passes_ / 2
    assert within.lower_bound_ > without.lower_bound_ - 1e-5


@pytest.mark.parametrize("stop", [1, 2])
def test_a_checkpoint_holds_no_level_and_resumes_to_the_same_bits(small_sample, tmp_path, stop):
    def interrupt(event):
        if event.number == stop:
            raise KeyboardInterrupt

    store, path = write_store(tmp_path / "d", 50_000, X=X, w=W), tmp_path / "checkpoint"
    model = GaussianMixture(3, random_state=0, sample_memory="8MB", tol=1e-9)
    expected = model.fit(store, sample_weight="w").mixture_
    with pytest.raises(KeyboardInterrupt):
        model.set_params(checkpoint=path, callback=interrupt).fit(store, sample_weight="w")
    assert path.stat().st_size < 500_000
    assert model.set_params(callback=None).fit(store, sample_weight="w").mixture_ == expected


@pytest.mark.parametrize(("n", "size"), [(3000, 5), (3000, "auto"), (200_000, 6)])
def test_the_result_does_not_depend_on_the_number_of_cores(n, size):
    X, w, _ = problem(3, n, k=5, d=4, spread=1.2)
    fits = []
    for count in 1, 2, 5:
        with dask.config.set(num_workers=count):
            fits.append(GaussianMixture(size, random_state=0).fit(X, sample_weight=w).mixture_)
    assert fits[0] == fits[1] == fits[2]


def test_large_data_gets_restarts_that_give_one_model_for_any_chunking(
    small_sample, tmp_path, monkeypatch
):
    streams, search = [], searches.search_whole_sample
    monkeypatch.setattr(
        searches,
        "search_whole_sample",
        lambda *job: streams.append(job[1][0].stream) or search(*job),
    )
    model = GaussianMixture(5, random_state=1, sample_memory="8MB")
    expected = model.fit(X, sample_weight=W).mixture_
    assert len(set(streams)) > 1
    assert_same(
        model.fit(write_store(tmp_path, 30_011, X=X, w=W), sample_weight="w"), expected, 1e-7
    )


def test_a_redundant_component_goes_to_halve_the_one_that_hides_two():
    means = np.array([[-0.6, 0], [0.6, 0], [0, 9], [9, 9]])
    X = Mixture([0.25] * 4, means, [np.eye(2)] * 4).sample(20_000, 0)
    objective = SampleObjective(Rows(X), FULL, floor_of(X), partial=True)
    shapes = np.array([np.diag([1.36, 1]), *[np.eye(2)] * 3])
    wasteful = np.array([0.5, 0.24, 0.25, 0.01]), means[[0, 2, 3, 2]] * [[0], [1], [1], [1]], shapes
    moved = with_redundant_moved(Gaussians(FULL, *wasteful), objective)
    np.testing.assert_allclose(moved.means[np.lexsort(moved.means.T)], means, atol=0.05)
    needed = objective.run_em(Gaussians.unit(FULL, means[1:]), 20).mixture
    assert with_redundant_moved(needed, objective) is None


@pytest.mark.parametrize(
    "memory", [-1, "plenty", "", 1.5j, True, float("nan"), pytest.param(10**400, id="vast")]
)
def test_a_bound_that_is_no_size_is_refused_by_name(memory):
    with pytest.raises((ValueError, TypeError), match="sample_memory"):
        GaussianMixture(sample_memory=memory).fit(X[:10])


def test_the_command_takes_the_bound(cli):
    path = write_csv("d.csv", "a,b,c", X[:100])
    assert cli("fit", path, "-k", 2, "--sample-memory", "1GB", "--json").json["n_rows"] == 100
    cli("fit", path, "-k", 2, "--sample-memory", "plenty").assert_mistake("sample", "plenty")
