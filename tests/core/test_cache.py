"""Compiled kernels are reused, and never when they are stale, damaged or for another CPU."""

import os
import re
import shutil

import pytest

from tests.helpers import ROOT, run_python

CHECK = """
import numpy as np
from streamgmm.core.model.gaussians import FULL
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step
from tests import oracle

rng, shapes = np.random.default_rng(0), np.tile(np.eye(14) + 0.3, (9, 1, 1))
for spread in 0.3, 8.0:
    start = np.full(9, 1 / 9), rng.normal(size=(9, 14)) * spread, shapes
    X, w = rng.normal(size=(3000, 14)) + start[1][rng.integers(9, size=3000)], rng.random(3000)
    moments = e_step(Rows(X, w), Gaussians(FULL, *start))
    found = moments.mass / w.sum(), moments.means, moments.covariances()
    for mine, theirs in zip(found, oracle.em_step(X, w, *start, "full")):
        np.testing.assert_allclose(mine, theirs, rtol=1e-11, atol=1e-11)
"""
SMALL_KERNEL = """
from numba import float64
from streamgmm.core.compile.jit import kernel
from streamgmm.core.limits import MAX_MAGNITUDE

@kernel(float64)
def is_usable(value):
    return value < MAX_MAGNITUDE
"""
ONE_KERNEL = "from streamgmm.core.small import is_usable; print(is_usable(1e60))"


def copy_with_a_small_kernel(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(ROOT / "streamgmm", folder / "streamgmm", ignore=ignored)
    (copy / "core" / "small.py").write_text(SMALL_KERNEL)
    return copy


def test_narrow_vectors_compile_once_and_agree(tmp_path):
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    assert "Compiling" in run_python(CHECK, env=environment, cwd=ROOT).stderr
    assert "Compiling" not in run_python(CHECK, env=environment, cwd=ROOT).stderr


def test_an_install_with_nowhere_to_cache_still_works(tmp_path):
    copy = copy_with_a_small_kernel(tmp_path)
    for folder in [copy, *filter(os.path.isdir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()  # a file in the way stops even root
    nowhere = str(copy / "py.typed" / "cache")
    environment = os.environ | {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": nowhere,
    }
    assert run_python(ONE_KERNEL, env=environment, cwd=tmp_path).stdout == "True\n"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.fixture
def installed(tmp_path):
    """Runs one small kernel from a copy of the package: its answer, and whether it was compiled."""
    copy_with_a_small_kernel(tmp_path)

    def run(code=ONE_KERNEL, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables}
        done = run_python(code, env=environment, cwd=tmp_path)
        return done.stdout.strip(), "Compiling" in done.stderr

    assert run() == ("True", True)
    return run


def test_a_change_in_another_file_reaches_the_kernel(installed, tmp_path):
    limits = tmp_path / "streamgmm" / "core" / "limits.py"
    limits.write_text(limits.read_text().replace("= 1e100", "= 1e50"))
    assert installed() == ("False", True)
    assert installed() == ("False", False)


def test_a_change_in_a_subfolder_of_the_core_reaches_the_kernel(installed, tmp_path):
    core = tmp_path / "streamgmm" / "core"
    (core / "deep").mkdir()
    (core / "small.py").write_text(SMALL_KERNEL.replace("core.limits", "core.deep.bound"))
    for bound, answer in ("1e100", "True"), ("10.0", "False"):
        (core / "deep" / "bound.py").write_text(f"MAX_MAGNITUDE = {bound}")
        assert installed() == (answer, True)


def test_two_kernels_of_one_name_keep_their_own_files(installed, tmp_path):
    (tmp_path / "streamgmm" / "core" / "twin.py").write_text(SMALL_KERNEL.replace("<", ">"))
    both = f"{ONE_KERNEL}; {ONE_KERNEL.replace('small', 'twin')}"
    assert installed(both) == ("True\nFalse", True)
    assert installed(both) == ("True\nFalse", False)
    assert len(list(tmp_path.rglob("*twin*.sha256"))) == 1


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
