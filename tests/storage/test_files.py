"""Model files and checkpoints. ``saved/`` holds a file of each kind for every released format."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture, load
from streamgmm.core.exceptions import InputError
from tests.helpers import SAVED, assert_same, every_kind, problem, write_store

X, W, _ = problem()


class Stop(Exception):
    pass


def stop_after(number):
    def callback(event):
        if event.number == number:
            raise Stop

    return callback


@every_kind
def test_a_model_comes_back_whole_and_exact(tmp_path, kind):
    frame = pd.DataFrame(X, columns=["é", '"b"'])
    model = GaussianMixture(range(1, 6), covariance_type=kind, random_state=np.int64(4)).fit(
        frame, sample_weight=W * 1e-300
    )
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert loaded.get_params() == model.get_params()
    for name in (name for name in dir(model) if name.endswith("_") and not name.startswith("_")):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)


def version_1_rows():
    """Made of no random numbers, so that they are the same with any NumPy."""
    i = np.arange(600)
    return np.c_[np.sin(i) + 4 * (i % 2), np.cos(3 * i) + np.sin(i) / 2], 1.0 + i % 3


def test_a_version_1_model_opens():
    model, (rows, weights) = load(SAVED / "model-1.json"), version_1_rows()
    assert (model.n_components, model.n_components_, model.total_weight_) == (range(1, 3), 2, 1200)
    assert [row.n_components for row in model.scores_] == [1, 2]
    assert [(row.covariance_type, row.chosen_by) for row in model.scores_] == [
        ("full", None),
        ("full", "clusters"),
    ]
    assert model.history_[0].stage == "survey"
    assert model.score(rows, sample_weight=weights) == pytest.approx(model.lower_bound_, abs=1e-12)


def test_a_version_1_stream_state_goes_on(cli, tmp_path):
    rows, weights = version_1_rows()
    shutil.copy(SAVED / "stream-1.json", tmp_path)
    np.savetxt("rows.csv", np.c_[rows, weights], "%.6f", ",", header="a,b,w", comments="")
    assert load("stream-1.json").n_rows_ == 400
    resumed = cli("stream", "rows.csv", "--state", "stream-1.json", "--json").json
    assert (resumed["n_rows"], resumed["total_weight"], resumed["features"]) == (
        600,
        1200,
        ["a", "b"],
    )
    np.testing.assert_allclose(resumed["means"], [[0, 0], [4, 0]], atol=0.05)


def test_a_version_1_checkpoint_resumes(tmp_path):
    rows, weights = version_1_rows()
    path, events = shutil.copy(SAVED / "checkpoint-1.json", tmp_path), []
    model = GaussianMixture(2, algorithm="em", checkpoint=path, callback=events.append).fit(
        rows.round(6), sample_weight=weights
    )
    assert events[0].number == 3
    assert_same(model, load(SAVED / "model-1.json"), 1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "empty"),
        (lambda text: "a,b\n1,2", "not a streamgmm model"),
        (lambda text: '{"weights": [1]}', "not a streamgmm model"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer streamgmm"),
        (lambda text: text.replace('"means"', '"moans"', 1), "lacks 'means'"),
        (lambda text: text.replace('"weights": [', '"weights": [-', 1), "damaged: weights"),
        (
            lambda text: text.replace('"covariances": [[[', '"covariances": [[[-', 1),
            "positive definite",
        ),
        (
            lambda text: text.replace('"n_points": ', '"n_points": "x", "": ', 1),
            "n_points holds the wrong kind",
        ),
        (lambda text: text.replace('"base64": "', '"base64": "AAAA'), "stated shape"),
        (lambda text: text.replace('"n_features": 2', '"n_features": 3'), "do not fit together"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, spoil, message):
    (tmp_path / "model.json").write_text(spoil((SAVED / "stream-1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "model.json").write_text("old")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        GaussianMixture().fit(X).save(tmp_path / "model.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.json", "old")]


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 3, "tol": 1e-10},
        {"n_components": range(2, 5)},
        {"n_components": range(3, 5), "covariance_type": ["full", "tied"]},
        {"n_components": 3, "algorithm": "em", "n_init": 2, "tol": 1e-4},
    ],
)
@pytest.mark.slow
def test_a_fit_stopped_after_every_pass_ends_as_an_unbroken_one(tmp_path, arguments):
    rows, weights, _ = problem(n=100_000, spread=1.5)
    whole = GaussianMixture(**arguments, random_state=0).fit(rows, sample_weight=weights)
    model = GaussianMixture(**arguments, random_state=0, checkpoint=tmp_path / "c.json")
    for number in range(1, whole.n_passes_ + 1):
        with pytest.raises(Stop):
            model.set_params(callback=stop_after(number)).fit(rows, sample_weight=weights)
    assert_same(model.fit(rows, sample_weight=weights), whole, 1e-12)
    assert model.n_passes_ == whole.n_passes_


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        ({"n_components": 2}, (X, W), "n_components was 3 and is now 2"),
        ({"tol": 1e-3}, (X, W), "tol was 1e-06"),
        ({"resolution": 1}, (X, W), "resolution was 'auto'"),
        ({}, (X[1:], W[1:]), "rows was 300 and is now 299"),
        ({}, (X, W[::-1]), "the values differ"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(
    tmp_path, finished, arguments, data, message
):
    model = GaussianMixture(
        3, checkpoint=tmp_path / "c.json", callback=stop_after(2 if finished else 1)
    )
    with pytest.raises(Stop):
        model.fit(write_store(tmp_path / "d", X=X, w=W), sample_weight="w")
    before = (tmp_path / "c.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        model.set_params(**arguments).fit(
            write_store(tmp_path / "d", X=data[0], w=data[1]), sample_weight="w"
        )
    assert (tmp_path / "c.json").read_bytes() == before


def test_a_checkpoint_never_replaces_another_file(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a streamgmm checkpoint"):
        GaussianMixture(checkpoint=tmp_path / "notes.txt").fit(X)


@pytest.mark.parametrize("ragged", [[[0, 1], [2]], {"means": [[0], [0, 1]]}])
def test_a_ragged_argument_in_a_saved_state_is_named(cli, ragged, tmp_path):
    np.savetxt("rows.csv", X, delimiter=",", header="a,b", comments="")
    assert cli("stream", "rows.csv", "-k", 2, "--state", "state.json").status == 0
    saved = json.loads((tmp_path / "state.json").read_text())
    saved["arguments"]["means_init"] = ragged
    (tmp_path / "state.json").write_text(json.dumps(saved))
    message = "The argument means_init has rows that differ in length."
    with pytest.raises(InputError, match=message):
        load("state.json").save("copy.json")
    np.savetxt("more.csv", X[::-1], delimiter=",", header="a,b", comments="")
    status, _, errors = cli("stream", "more.csv", "--state", "state.json")
    assert status != 0
    assert errors == f"streamgmm: error: {message}\n"
