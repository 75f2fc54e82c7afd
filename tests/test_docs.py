"""The code in the README and the manual runs, and the manual covers what is public."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from streamgmm import GaussianMixture, Mixture, Statistics
from streamgmm.cli.main import cli as commands
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, cli):
    if "streamgmm-demo" in page.read_text():
        assert cli("demo", "--rows", 100_000).status == 0
    path, names = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            subprocess.run(["sh", "-ec", code], env=os.environ | {"PATH": path}, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")([^)"#]+)', page.read_text())
    assert [each for each in targets if not (page.parent / each).exists()] == []


def test_every_public_name_and_flag_is_in_the_reference():
    from sklearn.mixture import GaussianMixture as Sklearn

    inherited = {*dir(Sklearn(1).fit([[0], [1]])), "feature_names_in_"}
    names = {
        name for each in (GaussianMixture(), Mixture, Statistics) for name in dir(each)
    } - inherited
    flags = {
        each.opts[-1]
        for command in commands.commands.values()
        for each in command.params
        if each.opts[-1].startswith("-")
    }
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [
        each
        for each in names | flags
        if not each.startswith(("_", "set_")) and each not in reference
    ] == []
