"""Data and comparisons that many tests share."""

import io
import itertools
import os
import socket
import subprocess
import sys
import time
import warnings
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import openpyxl
import pytest
import zarr
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from streamgmm import GaussianMixture, Mixture, load
from streamgmm.core.model.registry import family_named
from streamgmm.core.mstep.floor import Floor
from streamgmm.engine.passes import Reader
from tests import oracle

ROOT = Path(__file__).parent.parent
SAVED = ROOT / "tests" / "storage" / "saved"
KINDS = "full", "tied", "diag", "spherical"
COMMAND = [sys.executable, "-m", "streamgmm"]
every_kind = pytest.mark.parametrize("kind", KINDS)
seeds = st.integers(0, 2**31)


def shared_folder(variable, name):
    """A folder that is kept beside the checkout. CI has it, so its absence there is a failure."""
    folder = Path(os.environ.get(variable, ROOT.parent / "shared" / name))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"for want of the {name} folder (set {variable})")
    return folder


def public_file(name):
    return shared_folder("STREAMGMM_DATA", "data") / name


def random_mixture(rng, k, d, kind="full", spread=3.0):
    roots = rng.normal(size=(k, d, d))
    matrices = 0.5 * roots @ roots.transpose(0, 2, 1) / d + 0.5 * np.eye(d)
    weights = rng.dirichlet(np.full(k, 20.0))
    means = rng.normal(size=(k, d)) * spread
    return Mixture(weights, means, oracle.apply_floor(matrices, weights, kind), kind)


def problem(seed=0, n=300, k=3, d=2, kind="full", spread=3.0):
    """Rows, log-normal weights, and the mixture that the rows came from."""
    rng = np.random.default_rng(seed)
    truth = random_mixture(rng, k, d, kind, spread)
    return truth.sample(n, rng), rng.lognormal(size=n), truth


def floor_of(X, ridge=None):
    return Floor.of_columns(X.mean(axis=0), X.var(axis=0), ridge)


def parameters(model):
    mixture = getattr(model, "mixture_", model)
    return (
        mixture if type(mixture) is tuple else (mixture.weights, mixture.means, mixture.covariances)
    )


def assert_same(actual, expected, tol=1e-9):
    for mine, theirs in zip(parameters(actual), parameters(expected), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=tol, atol=tol)


def starting_at(start):
    full = not family_named(start.covariance_type).diagonal
    return {
        "n_components": start.n_components,
        "covariance_type": start.covariance_type,
        "weights_init": start.weights,
        "means_init": start.means,
        "precisions_init": np.linalg.inv(start.covariances) if full else 1 / start.covariances,
    }


def em(start, X, weights=None, steps=3, **arguments):
    """Exactly so many plain iterations from a fixed start."""
    model = GaussianMixture(
        **starting_at(start), algorithm="em", max_iter=steps, tol=0, **arguments
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X, sample_weight=weights)


def draw_lengths(data, n):
    """Irregular lengths that sum to n; some may be zero."""
    cuts = sorted(data.draw(st.lists(st.integers(0, n), max_size=6)))
    return tuple(b - a for a, b in itertools.pairwise([0, *cuts, n]))


def in_pieces(array, lengths):
    """A dask array that is read chunk by chunk: known small chunks would be joined."""
    lazy = da.from_array(array, chunks=(lengths, *array.shape[1:]))
    return lazy.map_blocks(
        np.asarray, chunks=((np.nan,) * len(lengths), *lazy.chunks[1:]), dtype=array.dtype
    )


def write_store(path, chunk=100, zarr_format=3, **arrays):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, values in arrays.items():
        group.create_array(name, data=values, chunks=(chunk, *values.shape[1:]))
    return str(path)


def write_csv(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=header, comments="")
    return str(path)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return value


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def read_all(samples):
    """Every row as the engine gets it, with its weight last if it has one."""
    blocks = [block for _, block in Reader(samples, "raise").blocks()]
    return np.vstack(
        [np.column_stack([each for each in block[:2] if each is not None]) for block in blocks]
    )


def rows_saved(path):
    return load(path).n_rows_ if os.path.exists(path) else 0


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook(write_only=True)
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {i}")
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()
