"""Compiled kernels are reused, and never when they are stale, damaged or for another CPU."""

import os
import re
import shutil

import pytest

from tests.helpers import ROOT, run_python

CHECK = """
import streamgmm
from tests import oracle
from tests.helpers import assert_same, parameters, problem
for spread in 0.3, 8.0:
    X, w, start = problem(0, 3000, 9, 14, "full", spread)
    expected = oracle.em_step(X, w, *parameters(start), "full")
    assert_same(start.statistics(X, w).maximize(), expected, 1e-11)
print(streamgmm.__file__)
"""


def test_narrow_vectors_compile_once_and_agree(tmp_path):
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    assert "Compiling" in run_python(CHECK, env=environment, cwd=ROOT).stderr
    assert "Compiling" not in run_python(CHECK, env=environment, cwd=ROOT).stderr


def test_an_install_with_nowhere_to_cache_still_works(tmp_path):
    copy = shutil.copytree(
        ROOT / "streamgmm", tmp_path / "streamgmm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *filter(os.path.isdir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()  # a file in the way stops even root
    nowhere = str(copy / "py.typed" / "cache")
    environment = os.environ | {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": nowhere,
        "PYTHONPATH": str(ROOT),
    }
    assert str(copy) in run_python(CHECK, env=environment, cwd=tmp_path).stdout
    assert not list(tmp_path.rglob("*.nbi"))


ONE_KERNEL = """
import numpy as np
from streamgmm.core.screening import all_usable
print(all_usable(np.array([1e60])))
"""


@pytest.fixture
def installed(tmp_path):
    """Runs one small kernel from a copy of the package: its answer, and whether it was compiled."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "streamgmm", tmp_path / "streamgmm", ignore=ignored)

    def run(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables}
        done = run_python(ONE_KERNEL, env=environment, cwd=tmp_path)
        return done.stdout.strip(), "Compiling" in done.stderr

    assert run() == ("True", True)
    return run


def test_a_change_in_another_file_reaches_the_kernel(installed, tmp_path):
    limits = tmp_path / "streamgmm" / "core" / "limits.py"
    limits.write_text(limits.read_text().replace("= 1e100", "= 1e50"))
    assert installed() == ("False", True)
    assert installed() == ("False", False)


def test_another_cpu_shares_no_file(installed, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}
    assert installed(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == ("True", True)
    assert before == {path: path.read_bytes() for path in before}
    assert installed() == ("True", False)


def test_a_damaged_file_is_compiled_again_once(installed, tmp_path):
    def one_bit_flipped(data):
        return data[:400] + bytes([data[400] ^ 1]) + data[401:]

    for pattern, spoil in ("*.nbi", lambda data: b""), ("*.nbc", one_bit_flipped):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(spoil(path.read_bytes()))
        assert installed() == ("True", True)
    assert installed() == ("True", False)


def test_kernels_draw_only_on_files_that_the_cache_is_keyed_on():
    paths = [path for path in (ROOT / "streamgmm").rglob("*.py") if "@kernel(" in path.read_text()]
    assert paths
    for path in paths:
        folders = set(re.findall(r"(?:from|import) streamgmm\.(\w+)", path.read_text()))
        assert folders <= {"core", path.parent.name}, path
