"""What the command writes on a terminal of 80 columns."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture, GroupedMixture
from streamgmm.mixture.text import mean_and_sd
from tests.helpers import problem, random_mixture, starting_at

STYLE = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")


@pytest.fixture
def screen(cli, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        result = cli(*arguments)
        text = STYLE.sub("", result.err + result.out)
        assert max(map(len, text.splitlines())) <= 80
        return text

    return run


@pytest.mark.parametrize(("k", "d"), [(3, 1), (3, 30), (5, 30), (50, 5), (50, 30)])
def test_any_model_is_one_table_with_every_figure(screen, k, d):
    truth = random_mixture(np.random.default_rng(0), k, d, "diag")
    table = pd.DataFrame(truth.sample(500, 0)).add_prefix("the mean of feature ")
    model = GaussianMixture(**starting_at(truth), max_iter=0).fit(table)
    model.save("m.json")
    text = screen("show", "m.json")
    assert len(re.findall("^─+$", text, re.M)) == 1
    cells = map(mean_and_sd, truth.means.flat, np.sqrt(truth.covariances).flat)
    assert {word for cell in cells for word in cell.split()} <= set(text.split())
    assert all(name in text for name in table)
    assert max(map(len, repr(model.mixture_).splitlines())) <= 80


def test_messages_break_between_words(screen):
    pd.DataFrame(problem()[0], columns=["a", "b"]).assign(c=1.0, name="x").to_csv("d.csv")
    assert "warning: " in screen("fit", "d.csv", "-k", 2, "-q")
    error = screen("predict", "m.json", "d.csv", "-o", "a_name_that_is_rather_long.txt")
    assert error.count("\n") == 2
    assert " ".join(error.split()).endswith("End it with .zarr, .parquet, .csv or .nc.")


@pytest.mark.parametrize("command", ["fit", "stream --state s.json", "fit --by key"])
def test_no_notice_is_printed_twice(cli, command):
    table = pd.DataFrame(problem()[0], columns=["a", "b"]).assign(c=1.0, name="x", key="k")
    table.loc[0, "key"], table.loc[1, "a"] = "alone", np.nan
    table.to_csv("d.csv", index=False)
    result = cli(*command.split(), "d.csv", "-k", 2, "--missing", "drop", "-q")
    notices = re.findall(r"[A-Z][^.\n]{25,}", result.err)
    assert notices
    assert all((result.err + result.out).count(each) == 1 for each in notices)


@pytest.mark.parametrize("kind", ["str", "category", "bytes"])
def test_control_characters_are_spelled_out_in_csv(cli, kind):
    notes = pd.Series(["\x1b[2J", "a\nb\x07", "\x9b1m", "=1", "é"] * 60)
    notes = notes.str.encode("utf-8") if kind == "bytes" else notes.astype(kind)
    pd.DataFrame({"a": problem()[0][:, 0], "\x1bnote": notes}).to_parquet("d.parquet")
    cli("fit", "d.parquet", "-k", 1, "-o", "m.json")
    assert cli("predict", "m.json", "d.parquet", "-o", "o.csv", "--keep", 1).status == 0
    kept = pd.read_csv("o.csv")[r"\x1bnote"][:5].tolist()
    assert kept == [r"\x1b[2J", r"a\nb\x07", r"\x9b1m", "'=1", "é"]


def test_control_characters_in_a_model_file_or_a_key_s_name_are_spelled_out(cli):
    GaussianMixture(range(1, 3)).fit(problem()[0]).save(path := Path("m.json"))
    path.write_text(path.read_text().replace('"chosen_by": "', '"chosen_by": "\\u001b'))
    assert r"chosen by \x1b" in cli("show", path).out
    groups = GroupedMixture(GaussianMixture(), "\x1bk").fit({"\x1bk": [1, 1], "t": [1.0, 2.0]})
    assert "\x1b" not in repr(groups.models_)


def test_long_names_stay_apart_and_a_missing_font_is_one_notice(cli):
    names = [f"温度 {'how much do you agree with ' * 2}{end}" for end in ("this", "that")]
    pd.DataFrame(problem()[0], columns=names).to_csv("d.csv", index=False)
    done = cli("fit", "d.csv", "-k", 2, "--plot", "p.png", "-q")
    assert "this" in done.out and "that" in done.out
    assert done.err.count("warning: ") == 1
