"""What lets the code change while the files stay: explicit keys, defaults and migrations."""

import json
import pickle
import shutil
from dataclasses import dataclass

import numpy as np
import pytest

from streamgmm import GaussianMixture, load
from streamgmm.sources.journal import Journal
from streamgmm.storage import document, migrations, schema
from streamgmm.storage.codec import ARRAY, FLOAT, INT, Field, record
from tests.helpers import SAVED


@dataclass
class Thing:
    renamed: int
    added: float


THING = record(Thing, original=Field(INT, "renamed"), added=Field(FLOAT, default="inf"))


def test_a_renamed_attribute_keeps_its_key_and_a_new_one_has_its_default():
    assert THING.decode({"original": 1}, "thing") == Thing(1, np.inf)
    assert THING.encode(Thing(np.int64(1), 2.0)) == {"original": 1, "added": 2.0}
    with pytest.raises(ValueError, match="thing lacks 'original'"):
        THING.decode({"renamed": 1}, "thing")


def test_an_attribute_that_the_schema_lacks_is_caught_at_import():
    with pytest.raises(TypeError, match="added"):
        record(Thing, renamed=INT)


@pytest.mark.parametrize(
    "array",
    [np.array([[0.1, np.nan], [-np.inf, 5e-324]]).T, np.array([2**62]), np.empty((0, 3), bool)],
)
def test_arrays_come_back_exact(array):
    restored = ARRAY.decode(json.loads(document.as_json(ARRAY.encode(array))), "array")
    np.testing.assert_array_equal(restored, array, strict=True)


def assert_holds(new, old, where="state"):
    """Every entry of ``old`` is in ``new``, with the same value."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair, where)
    else:
        assert new == old, where


@pytest.mark.parametrize(
    ("name", "key", "codec"),
    [
        ("model-1.json", "summary", schema.SUMMARY),
        ("stream-1.json", "stream", schema.SNAPSHOT),
        ("checkpoint-1.json", "state", schema.FIT_STATE),
    ],
)
def test_nothing_in_a_released_file_is_lost(name, key, codec):
    old = json.loads((SAVED / name).read_text())[key]
    old.pop("sample_scores", None)  # they follow from the survey, and are computed again
    assert_holds(json.loads(document.as_json(codec.encode(codec.decode(old, key)))), old)


def test_files_and_pickles_pass_through_each_later_migration_in_turn(monkeypatch, tmp_path):
    def adding(letter):
        return lambda old: old | {"features": [name + letter for name in old["features"]]}

    chain = migrations.MIGRATIONS
    GaussianMixture().fit({"a": [1, 2]}).save(tmp_path / "first.json")
    pickled = pickle.dumps(load(tmp_path / "first.json"))
    monkeypatch.setattr(migrations, "MIGRATIONS", [*chain, adding("x")])
    load(tmp_path / "first.json").save(tmp_path / "second.json")
    monkeypatch.setattr(migrations, "MIGRATIONS", [*chain, adding("x"), adding("y")])
    for model in (
        load(tmp_path / "first.json"),
        load(tmp_path / "second.json"),
        pickle.loads(pickled),
    ):
        assert list(model.feature_names_in_) == ["axy"]
    monkeypatch.undo()
    with pytest.raises(ValueError, match="newer streamgmm"):
        load(tmp_path / "second.json")


def test_a_version_1_journal_gives_what_the_state_has_not_taken(tmp_path):
    shutil.copyfile(SAVED / "journal-1.jsonl", tmp_path / "state.journal")
    journal = Journal(str(tmp_path / "state"), "mqtt://127.0.0.1/t", taken=1)
    assert journal.waiting(0) == [(2, "t", '{"a": 2}')]
    journal.close()
