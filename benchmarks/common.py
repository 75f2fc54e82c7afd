"""Data, timers and tables for the benchmarks."""

from __future__ import annotations

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from streamgmm import Mixture

COMMAND = [sys.executable, "-m", "streamgmm"]

warnings.simplefilter("ignore")


def truth(k: int, d: int, spread: float, kind: str = "full", seed: int = 0) -> Mixture:
    """Equal weights, means drawn with sd ``spread``, and random covariances of unit scale."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(k, d, d))
    covariances = 0.5 * roots @ roots.transpose(0, 2, 1) / d + 0.5 * np.eye(d)
    if kind == "diag":
        covariances = covariances.diagonal(axis1=1, axis2=2)
    return Mixture(np.full(k, 1 / k), rng.normal(size=(k, d)) * spread, covariances, kind)


def starting_at(start: Mixture) -> dict[str, Any]:
    covariances = start.covariances
    return {
        "n_components": start.n_components,
        "covariance_type": start.covariance_type,
        "weights_init": start.weights,
        "means_init": start.means,
        "precisions_init": np.linalg.inv(covariances) if covariances.ndim == 3 else 1 / covariances,
    }


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def best_of(repeats: int, action: Callable[[], Any]) -> float:
    return min(timed(action)[0] for _ in range(repeats))


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


@contextlib.contextmanager
def scratch(gigabytes: float) -> Iterator[Path]:
    """A temporary folder (see TMPDIR), if the disk has room to spare."""
    with tempfile.TemporaryDirectory(prefix="streamgmm-benchmark-") as folder:
        if shutil.disk_usage(folder).free < 1.3e9 * gigabytes:
            sys.exit(f"{folder} needs {1.3 * gigabytes:.0f} GB free. Set TMPDIR to a larger disk.")
        yield Path(folder)


def write_store(
    path: Path, mixture: Mixture, rows: int, chunk: int, shard: int | None = None
) -> str:
    """A zstd store of ``X`` and log-normal ``w``."""
    group, rng = zarr.open_group(path, mode="w"), np.random.default_rng(1)
    locations = group.create_array(
        "X",
        shape=(rows, mixture.n_features),
        chunks=(chunk, mixture.n_features),
        shards=shard and (shard, mixture.n_features),
        dtype="f8",
    )
    weights = group.create_array(
        "w", shape=(rows,), chunks=(chunk,), shards=shard and (shard,), dtype="f8"
    )
    step = shard or chunk * max(1, 1_000_000 // chunk)
    for start in range(0, rows, step):
        count = min(step, rows - start)
        locations[start : start + count] = mixture.sample(count, rng)
        weights[start : start + count] = rng.lognormal(size=count)
    return str(path)


def repeat_store(
    source: str, path: Path, n_chunks: int, link: Callable[[Path, Path], Any] = os.link
) -> str:
    """A longer store whose chunk i is ``source``'s chunk i modulo their number."""
    group = zarr.open_group(path, mode="w")
    for name, array in zarr.open_group(source, mode="r").arrays():
        shape = (n_chunks * array.chunks[0], *array.shape[1:])
        group.create_array(name, shape=shape, chunks=array.chunks, dtype=array.dtype)
        for i in range(n_chunks):
            keys = [
                array.metadata.encode_chunk_key((at, 0)[: array.ndim])
                for at in (i % array.nchunks, i)
            ]
            (path / name / keys[1]).parent.mkdir(parents=True, exist_ok=True)
            link(Path(source) / name / keys[0], path / name / keys[1])
    return str(path)


_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(*arguments: object, **options: Any) -> tuple[float, float, str]:
    """Seconds, peak resident megabytes and output of the command.

    A small process starts it, since a child inherits its parent's peak.
    """
    command = [sys.executable, "-c", _MEASURE, *COMMAND, *map(str, arguments)]
    seconds, done = timed(
        lambda: subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options)
    )
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    return seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6, output
