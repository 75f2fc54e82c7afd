"""The code in the README and the manual runs, and the manual covers what is public."""

import doctest
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy.io import savemat
from sklearn.mixture import GaussianMixture as Sklearn

import streamgmm
from streamgmm import GaussianMixture, GroupedMixture, Mixture, Monitor, Statistics, baselines, plot
from streamgmm.cli.main import cli as commands
from tests.helpers import COMMAND, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|bash)\n(.*?)^```", page.read_text(), re.S | re.M)


def write_a_readers_files():
    """Those that the ``bash`` blocks name."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(900, 2)) + 9 * rng.integers(2, size=(900, 1)))
    table.columns = "x", "y"
    table.assign(w=rng.uniform(1, 2, 900)).rename_axis("id").to_csv("survey.csv")
    table.assign(x_err=0.5, y_err=0.3).to_csv("stars.csv", index=False)
    times = pd.date_range("2026-01-01", periods=900, freq="min")
    table.assign(pump=["a", "b"] * 450, time=times).to_csv("pumps.csv", index=False)
    grid = {"time": times[:150], "lat": [0.0, 30, 60], "lon": [0.0, 10]}
    xr.DataArray(table.x.to_numpy().reshape(150, 3, 2), grid, name="sst").to_netcdf("sst.nc")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, cli):
    write_a_readers_files()
    if "streamgmm-demo" in page.read_text():
        assert cli("demo", "--rows", 100_000).status == 0
    path, names = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            if line.startswith("streamgmm "):
                done = cli(*shlex.split(line)[1:])
                assert done.status == 0, done.err
            else:
                subprocess.run(["sh", "-c", line], env=os.environ | {"PATH": path}, check=True)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")([^)"#]+)', page.read_text())
    assert [each for each in targets if not (page.parent / each).exists()] == []


def test_every_page_is_named_in_the_readme_and_on_the_first_page():
    for page in ROOT / "README.md", ROOT / "docs" / "index.md":
        named = set(re.findall(r"([\w-]+\.md)\)", page.read_text()))
        assert {each.name for each in PAGES[1:]} - named <= {page.name}


def test_every_public_name_and_flag_is_in_the_reference():
    inherited = {*dir(Sklearn(1).fit([[0], [1]])), "feature_names_in_"}
    owners = (
        GaussianMixture(),
        GroupedMixture(GaussianMixture(), "key"),
        Mixture,
        Monitor(),
        Statistics,
    )
    names = {name for each in owners for name in dir(each)}
    names = {name for name in names - inherited if not name.startswith(("_", "set_"))}
    flags = {
        flag
        for command in commands.commands.values()
        for each in command.params
        for flag in (each.opts[-1], *each.secondary_opts)
        if flag.startswith("-")
    }
    pages = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "commands.md"))
    code = re.findall(r"`([^`\n]+)`", pages)
    words = set(re.findall(r"[\w-]+", " ".join(code)))
    assert names | flags <= words
    assert {word for word in words if word.startswith("--")} <= {*flags, "--help"}


def public_callables():
    functions = [streamgmm.load, streamgmm.open_samples, baselines.gebru_step]
    functions += [getattr(plot, name) for name in plot.__all__]
    for owner in GaussianMixture, GroupedMixture, Mixture, Monitor, Statistics:
        functions.append(owner)
        for name, member in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith(("_", "set_")) and member.__module__.startswith("streamgmm"):
                functions.append(member)
    return functions


def documented(doc, heading):
    """The names that a numpydoc section lists."""
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", doc, re.S | re.M)
    lines = re.findall(r"^(\w.*?)(?: :.*)?$", section[1] if section else "", re.M)
    return [name for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("function", public_callables(), ids=lambda each: each.__qualname__)
def test_a_public_docstring_is_complete_and_its_example_runs(function):
    doc, signature = inspect.getdoc(function), inspect.signature(function)
    assert documented(doc, "Parameters") == [
        name for name in signature.parameters if name != "self"
    ]
    assert documented(doc, "Returns") or signature.return_annotation == "None"
    example = doctest.DocTestParser().get_doctest(doc, {}, function.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted
    assert not failed


@pytest.mark.parametrize("owner", [GaussianMixture, GroupedMixture, Monitor])
def test_an_estimator_lists_its_attributes(owner):
    fitted = {name for name in dir(owner) if re.fullmatch(r"[a-z]\w*_", name)}
    assert set(documented(inspect.getdoc(owner), "Attributes")) == fitted


@pytest.mark.slow
def test_a_new_format_source_or_family_takes_the_file_and_the_line_that_the_guide_shows(tmp_path):
    ignored = shutil.ignore_patterns("*.pyc")
    shutil.copytree(ROOT / "streamgmm", tmp_path / "streamgmm", ignore=ignored)
    guide = (ROOT / "docs" / "development.md").read_text()
    for name, code in re.findall(r"^```py\n# (\S+)\n(.*?)^```", guide, re.S | re.M):
        path = tmp_path / name
        if path.exists():
            table, line = code.splitlines(keepends=True)[:2]
            code = path.read_text().replace(table, table + line)
        path.write_text(code)
    savemat(tmp_path / "d.mat", {"a": [1.0, 2.0, 6.0]})
    for arguments, mean in ("fit d.mat", 3), ("stream count://9 --state s.json", 4):
        command = [*COMMAND, *arguments.split(), "-k", "1", "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["means"] == [[mean]]
    fit = "GaussianMixture(covariance_type='poisson').fit([[1], [2], [9]])"
    done = run_python(f"from streamgmm import *; print({fit}.covariances_.round(9))", cwd=tmp_path)
    assert done.stdout == "[[4.]]\n"
