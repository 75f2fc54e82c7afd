"""Measurement errors, from every kind of input, and ``denoise``."""

import json
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamgmm import GaussianMixture, GroupedMixture, Mixture, Monitor, load, open_samples
from tests.helpers import assert_same, em, every_kind, problem, public_file, write_store
from tests.science import oracle
from tests.science.cases import Case, every_feature, matrices

TRUTH = Mixture([0.6, 0.4], [[0, 0], [6, 3]], [[[1, 0.7], [0.7, 1]], [[0.5, 0], [0, 1.5]]])


def blurred(n, seed=0, truth=TRUTH):
    rng = np.random.default_rng(seed)
    values, sds = truth.sample(n, rng), rng.uniform(1, 2.5, (n, truth.n_features))
    return values + sds * rng.normal(size=sds.shape), sds, values


X, SDS, _ = blurred(400)
FRAME = pd.DataFrame(np.c_[X, SDS], columns=["x", "y", "ex", "ey"])
COVARIANCES = SDS[:, :, None] ** 2 * np.eye(2)


def test_the_bcg_trials_give_metafors_figures(cli):
    path = public_file("bcg_trials.csv")
    fit = cli("fit", path, "-k", 1, "--columns", "log_risk_ratio", "--errors", "sd", "--json").json
    assert fit["means"][0][0] == pytest.approx(-0.711199, abs=5e-6)
    assert fit["covariances"][0][0][0] == pytest.approx(0.280028, abs=5e-6)
    assert 13 * fit["log_likelihood"] == pytest.approx(-12.665076, abs=1e-6)


@pytest.mark.parametrize("n", [30_000, 300_000])
def test_a_mixture_is_recovered_from_under_wider_noise(n):
    noisy, sds, _ = blurred(n)
    model = GaussianMixture(range(1, 4), random_state=0).fit(open_samples(noisy, errors=sds))
    assert_same(model, TRUTH, 20 / np.sqrt(n))
    assert model.n_passes_ < 10
    assert GaussianMixture(2).fit(noisy[:5000]).covariances_[:, 0, 0].min() > 3


@every_kind
def test_zero_errors_give_the_ordinary_fit(kind):
    rows, w, start = problem(kind=kind)
    model = GaussianMixture(3, covariance_type=kind, random_state=0)
    plain = model.fit(rows, sample_weight=w).mixture_
    assert_same(model.fit(open_samples(rows, weights=w, errors=0 * rows)), plain, 1e-12)
    assert_same(em(start, open_samples(rows, errors=1e-9), w), em(start, rows, w), 1e-12)


def forms(folder):
    named, lazy = {"errors": ["ex", "ey"]}, lambda values: da.from_array(values, chunks=90)
    FRAME.to_csv(folder / "t.csv", index=False)
    FRAME.to_parquet(folder / "t.parquet", row_group_size=150)
    FRAME.to_json(folder / "t.jsonl", orient="records", lines=True, double_precision=15)
    grid = xr.Dataset({n: (("a", "b"), v.to_numpy().reshape(20, 20)) for n, v in FRAME.items()})
    store = write_store(folder / "t.zarr", X=X, e=SDS, S=COVARIANCES)
    triangle = FRAME.assign(ex=FRAME.ex**2, ey=FRAME.ey**2, c=0.0)
    return [
        *((each, named) for each in (FRAME, dd.from_pandas(FRAME, 3), grid, grid.chunk(a=7))),
        *((folder / f"t.{suffix}", named) for suffix in ("csv", "parquet", "jsonl")),
        ([FRAME[:100], FRAME[100:][["ey", "y", "x", "ex"]]], named),
        (dict(FRAME), named),
        (triangle, {"errors": ["ex", "c", "ey"]}),
        (FRAME.to_numpy(), {"errors": [2, 3]}),
        (FRAME[["x", "y"]], {"errors": FRAME[["ex", "ey"]]}),
        (X, {"errors": COVARIANCES}),
        (lazy(X), {"errors": lazy(COVARIANCES)}),
        (lazy(X), {"errors": SDS.tolist()}),
        (store, {"columns": "X", "errors": "e"}),
        (store, {"columns": "X", "errors": "S"}),
        (folder / "t.parquet", {"columns": ["x", "y"], "errors": SDS}),
        (FRAME.assign(k=-1), {"columns": ["x", "y"], "errors": SDS, "labels": "k"}),
        (folder / "t.csv", named | {"labels": np.full(400, np.nan)}),
    ]


def test_every_form_of_input_gives_the_same_fit(tmp_path):
    expected = em(TRUTH, open_samples(X, errors=SDS))
    for source, arguments in forms(tmp_path):
        samples = pickle.loads(pickle.dumps(open_samples(source, **arguments)))
        assert samples.n_features == 2
        assert_same(model := em(TRUTH, samples), expected)
        mean = np.asarray(model.denoise(samples).mean).reshape(-1, 2)
        np.testing.assert_allclose(mean, expected.denoise(open_samples(X, errors=SDS)).mean)


def test_one_error_may_stand_for_all():
    expected = em(TRUTH, open_samples(X, errors=np.full(X.shape, 0.5)))
    for errors in 0.5, [0.5, 0.5], np.full(len(X), 0.5):
        assert_same(em(TRUTH, open_samples(X, errors=errors)), expected)


def spoiled(errors, value):
    errors = errors.copy()
    errors[7] = value
    return errors


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (spoiled(SDS, [1, -1]), "column 1 at row 7 .* negative error"),
        (spoiled(SDS, [np.nan, 1]), "column 0 at row 7 .* error that is missing"),
        (spoiled(COVARIANCES, [[1, 2], [2, 1]]), "row 7 .* positive semi-definite"),
        (spoiled(COVARIANCES, [[1, 0.5], [0, 1]]), "row 7 .* not symmetric"),
        (spoiled(COVARIANCES, [[0, 0.5], [0.5, 1]]), "row 7 .* positive semi-definite"),
        (SDS[:-1], r"errors has the shape \(399, 2\)"),
    ],
)
def test_a_bad_error_is_named(errors, words):
    with pytest.raises(ValueError, match=words):
        GaussianMixture(2).fit(open_samples(X, errors=errors))
    with pytest.raises(ValueError, match=words):
        GaussianMixture(2).partial_fit(open_samples(X, errors=errors))


def test_a_singular_covariance_is_accepted_and_an_unknown_error_is_a_gap():
    assert em(TRUTH, open_samples(X, errors=spoiled(COVARIANCES, 1.0))).n_rows_ == 400
    gappy = open_samples(spoiled(X, [np.nan, X[7, 1]]), errors=spoiled(SDS, [np.nan, 1]))
    vague = open_samples(X, errors=spoiled(SDS, [np.inf, 1]))
    assert_same(*(em(TRUTH, each, missing="marginalize") for each in (gappy, vague)))


def test_errors_are_never_paired_with_other_features():
    model = GaussianMixture().fit(open_samples(FRAME, errors=["ex", "ey"]))
    expected = model.score(open_samples(FRAME, errors=["ex", "ey"]))
    turned = FRAME.iloc[:, ::-1]
    for chosen in {"columns": ["y", "x"]}, {}:
        assert model.score(open_samples(turned, errors=["ey", "ex"], **chosen)) == expected
        unnamed = turned.rename(columns={"ey": "p", "ex": "q"})
        with pytest.raises(ValueError, match="model's order"):
            model.predict(open_samples(unnamed, errors=["p", "q"], **chosen))


@every_feature
def test_denoise_matches_the_oracle(feature):
    case = Case.of(0, 4, **feature)
    model = case.em()
    parts = model.weights_, model.means_, matrices(model)
    eta, _, centres, spreads = oracle.posteriors(
        case.X, case.S, *parts, case.labels, case.background(model)
    )
    variances = spreads.diagonal(axis1=2, axis2=3)
    if background := case.background(model):
        gaps, middle = np.isnan(case.X), np.nanmin(case.X, axis=0) + background[1] / 2
        own = np.where(gaps, background[1] ** 2 / 12, case.S.diagonal(axis1=1, axis2=2))
        centres = np.concatenate([centres, np.where(gaps, middle, case.X)[:, None]], axis=1)
        variances = np.concatenate([variances, own[:, None]], axis=1)
    mean, sd = model.denoise(case.samples())
    np.testing.assert_allclose(mean, np.einsum("nk,nkd->nd", eta, centres), atol=1e-10)
    about_mean = variances + (centres - mean[:, None]) ** 2
    np.testing.assert_allclose(sd**2, np.einsum("nk,nkd->nd", eta, about_mean), atol=1e-10)


def test_denoise_fills_gaps_and_keeps_the_rest():
    model, rows = GaussianMixture(2).fit(FRAME[["x", "y"]]), FRAME[["x", "y"]].copy()
    rows.loc[3, "y"] = rows.loc[5] = np.nan
    mean, sd = model.denoise(rows)
    pd.testing.assert_frame_equal(mean.where(rows.notna()), rows)
    assert (sd > 0).equals(rows.isna())
    assert mean.y[3] == pytest.approx(model.mixture_.condition({"x": rows.x[3]}).mean()[0])
    np.testing.assert_allclose(mean.loc[5], model.mixture_.mean())


@pytest.mark.parametrize("d", [14, 60])
@pytest.mark.parametrize("code", ["VVV", "VVI"])
def test_rows_that_share_their_gaps_give_the_same_step(d, code):
    case = Case.of(0, d, n=2000 if d < 20 else 200, code=code)
    case.X[::2, 3:6] = case.X[1::10, 0] = case.X[7, 1] = np.nan
    start, after = (case.start.weights, case.start.means, matrices(case.start)), case.em(steps=1)
    expected = oracle.step(case.X, case.S, case.w, start, code)
    assert_same((after.weights_, after.means_, matrices(after)), expected, 1e-7)


def test_tail_probabilities_allow_for_the_errors():
    far = Mixture(TRUTH.weights, 5 * TRUTH.means, TRUTH.covariances)
    noisy, sds, _ = blurred(20_000, truth=far)
    tails = em(far, noisy, steps=0).tail_probability(open_samples(noisy, errors=sds))
    np.testing.assert_allclose(np.quantile(tails, [0.01, 0.5]), [0.01, 0.5], rtol=0.2)


@pytest.mark.parametrize("truth", [TRUTH, Mixture([1], [[0, 0]], TRUTH.covariances[:1])])
@pytest.mark.parametrize("half_life", [None, 20_000])
def test_a_stream_deconvolves_however_it_is_cut(truth, half_life, tmp_path):
    noisy, sds, _ = blurred(60_000, truth=truth)
    whole, cut = (GaussianMixture(truth.n_components, half_life=half_life) for _ in range(2))
    whole.partial_fit(open_samples(noisy, errors=sds))
    for part in np.split(np.arange(len(noisy)), [1, 50, 3000, 20_001]):
        cut.partial_fit(open_samples(noisy[part], errors=sds[part])).save(tmp_path / "s")
        cut = load(tmp_path / "s")
    assert cut.mixture_ == whole.mixture_
    assert_same(whole.mixture_.reorder(whole.means_[:, 0].argsort()), truth, 0.2)


def test_a_stream_takes_batches_with_and_without_errors():
    sds = np.where(np.arange(400)[:, None] % 200 < 100, 0, SDS)
    mixed = GaussianMixture(2).partial_fit(X[:100])
    mixed.partial_fit(open_samples(X[100:200], errors=SDS[100:200])).partial_fit(X[200:300])
    scores = mixed.score_and_learn(open_samples(X[300:], errors=COVARIANCES[300:]))
    assert np.isfinite(scores.tail_probability).all()
    assert_same(mixed, GaussianMixture(2).partial_fit(open_samples(X, errors=sds)), 1e-6)


def test_each_group_and_each_cell_is_deconvolved():
    model, keyed = GaussianMixture(2, random_state=0), FRAME.assign(key=np.arange(400) % 2)
    samples = open_samples(keyed, ["x", "y"], errors=["ex", "ey"])
    own = open_samples(FRAME[1::2], errors=["ex", "ey"])
    grouped = GroupedMixture(model, "key").fit(samples)
    assert_same(grouped.models_[1], alone := model.fit(own))
    np.testing.assert_allclose(grouped.score_samples(samples)[1::2], alone.score_samples(own))
    np.testing.assert_allclose(grouped.denoise(samples).sd[1::2], alone.denoise(own).sd)
    grid = xr.Dataset({n: (("t", "key"), v.to_numpy().reshape(-1, 2)) for n, v in FRAME.items()})
    cells = GroupedMixture(model, "key").fit(open_samples(grid, errors=["ex", "ey"]))
    assert_same(cells.models_[1], alone)
    streams = GroupedMixture(GaussianMixture(2), "key").partial_fit(samples)
    assert_same(streams.models_[1], GaussianMixture(2).partial_fit(own))
    with pytest.raises(ValueError, match="monitor does not support errors"):
        Monitor().update(own)


def test_the_command_fits_streams_and_denoises(cli):
    FRAME.to_csv("t.csv", index=False)
    samples, flags = open_samples("t.csv", errors=["ex", "ey"]), ("--errors", "ex,ey")
    assert cli("fit", "t.csv", "-k", 2, *flags, "-o", "m.json", "--plot", "m.png").status == 0
    assert_same(model := load("m.json"), GaussianMixture(2, random_state=0).fit(samples))
    for output in "o.csv", "o.zarr":
        assert cli("predict", "m.json", "t.csv", *flags, "--denoise", "-o", output).status == 0
    mean, sd = model.denoise(samples)
    np.testing.assert_allclose(pd.read_csv("o.csv").denoised_mean_y, mean[:, 1])
    np.testing.assert_allclose(xr.open_zarr("o.zarr").denoised_sd, sd)
    assert "taken as exact" in cli("predict", "m.json", "t.csv", "-o", "p.csv").err
    FRAME[:200].to_csv("s.csv", index=False)
    assert cli("stream", "s.csv", "-k", 2, *flags, "--state", "s.json").status == 0
    with open("s.csv", "a") as file:
        file.write("1,1,-1,1\n" + FRAME[200:].to_csv(index=False, header=False))
    done = cli("stream", "s.csv", "--state", "s.json", "--json")
    assert "line 202: it has a negative error" in done.err
    expected = GaussianMixture(2, random_state=0).partial_fit(samples)
    np.testing.assert_allclose(json.loads(done.out)["covariances"], expected.covariances_)


def two_clusters(seed, decades=0.0, n=2000):
    """With sds of 1 and 2, under errors from 0.1 up."""
    rng = np.random.default_rng(seed)
    sds = 10 ** rng.uniform(-1, decades, (n, 2)) * [1, 2]
    true = rng.normal(size=(n, 2)) * [1, 2] + rng.integers(2, size=(n, 1)) * [8, 10]
    values = np.hstack([true + sds * rng.normal(size=(n, 2)), sds])
    return pd.DataFrame(values, columns=["ra", "dec", "ra_err", "dec_err"])


@pytest.mark.parametrize("decades", [2, 4, 8])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_is_not_led_by_the_worst_measured_rows(seed, decades):
    table = two_clusters(seed, decades)
    table.loc[::20, ["ra", "ra_err"]] = 99999, 1e30
    samples = open_samples(table, errors=["ra_err", "dec_err"])
    model = GaussianMixture("auto" if seed else 2, random_state=0).fit(samples)
    np.testing.assert_allclose(model.means_, [[0, 0], [8, 10]], atol=0.8)


def test_errors_that_are_named_after_their_features_go_by_name(cli):
    table, names = two_clusters(0, n=300), ["ra_err", "dec_err"]
    expected = GaussianMixture().fit(open_samples(table, errors=names)).mixture_
    store = write_store("sky.zarr", **{name: table[name].to_numpy() for name in table})
    for samples in [
        open_samples(store, errors=names),
        open_samples(table, errors=names[::-1]),
        open_samples(table[["ra", "dec"]], errors=table[names[::-1]]),
        open_samples(table.iloc[:, ::-1], errors=names),
    ]:
        assert_same(GaussianMixture().fit(samples).mixture_.marginal(["ra", "dec"]), expected, 1e-4)
    arrays = dict(zip(["ra", "dec", "p", "q"], table.to_numpy().T, strict=True))
    write_store("unnamed.zarr", **arrays)
    cli("fit", "unnamed.zarr", "-k", 1, "--errors", "p,q").assert_mistake("no order", "--columns")


def test_a_key_a_weight_or_an_id_is_not_counted_against_the_errors():
    table, names = two_clusters(0, n=300), ["ra_err", "dec_err"]
    model = GaussianMixture().fit(open_samples(table, errors=names))
    wider = open_samples(table.assign(k=2), errors=names)
    assert_same(GaussianMixture().fit(wider, sample_weight="k"), model, 1e-4)
    assert_same(GroupedMixture(GaussianMixture(), "k").fit(wider).models_[2], model, 1e-4)
    assert model.score(wider) == pytest.approx(model.lower_bound_)
    with pytest.raises(ValueError, match="The features are 'ra', 'dec', 'k'"):
        GaussianMixture().fit(wider)


def test_one_number_on_the_command_line_is_an_sd(cli):
    (table := two_clusters(0, n=300)[["ra", "dec"]]).to_csv("d.csv", index=False)
    found = cli("fit", "d.csv", "-k", 1, "--errors", 1, "--json").json["covariances"]
    np.testing.assert_allclose(found[0], table.cov(ddof=0) - np.eye(2), rtol=1e-3)
    cli("fit", "d.csv", "-k", 1, "--columns", "ra,dec", "--errors", "dec").assert_mistake("too")
