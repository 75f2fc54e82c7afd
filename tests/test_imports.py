"""Heavy libraries are loaded only when their input arrives."""

from tests.helpers import run_python

HEAVY = (
    "distributed",
    "fsspec",
    "matplotlib",
    "openpyxl",
    "pandas",
    "PIL",
    "pyarrow",
    "xarray",
    "zarr",
)
WITH_ARRAYS = """
import sys

asked = set()

class Absent:
    def find_spec(self, name, *_):
        if name in %r:
            asked.add(name)
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import numpy as np, sklearn.mixture
asked.clear()  # scikit-learn looks for some, and does without

from streamgmm import GaussianMixture, Monitor, load
from streamgmm.cli.main import main

X = np.random.default_rng(0).normal(size=(500, 2))
np.save("X.npy", X)
main(["fit", "X.npy", "-k", "2", "-o", "m.json"])
load("m.json").partial_fit(X).predict(X)
Monitor().update(X)
print(sorted(asked))
"""


def test_arrays_need_none_of_them(tmp_path):
    assert run_python(WITH_ARRAYS % (HEAVY,), cwd=tmp_path).stdout.splitlines()[-1] == "[]"
