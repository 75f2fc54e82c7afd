"""Programs written for each release still run, and the files that it saved still open."""

import subprocess
import sys

from tests.helpers import shared_folder


def test_every_promise_to_released_versions_holds(tmp_path):
    script = shared_folder("STREAMGMM_RELEASED", "released").resolve() / "check.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "checks hold" in done.stdout
    assert "for 0 release" not in done.stdout
