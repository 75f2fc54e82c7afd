"""One pass over a terabyte on two workers, checked by the linearity of the statistics.

The store is a few dozen chunk files, hard-linked many times, so reads come from the page cache.
"""

from __future__ import annotations

import argparse

import numpy as np
import zarr
from distributed import Client, LocalCluster

from benchmarks.common import header, repeat_store, row, scratch, timed, truth, write_store

CHUNK, DISTINCT, ROW_BYTES = 500_000, 24, 72
START = truth(8, 8, 0.7)


def peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )


def main(terabytes: float) -> None:
    n_chunks = int(np.ceil(terabytes * 1e12 / (ROW_BYTES * CHUNK)))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with scratch(2) as folder:
        distinct = write_store(folder / "distinct", START, DISTINCT * CHUNK, CHUNK)
        store = repeat_store(distinct, folder / "store", n_chunks)
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            seconds, whole = timed(lambda: START.statistics(store, "w"))
            worker, driver = max(client.run(peak_megabytes).values()), peak_megabytes()
        repeats = np.bincount(np.arange(n_chunks) % DISTINCT, minlength=DISTINCT).repeat(CHUNK)
        group = zarr.open_group(distinct, mode="r")
        expected = START.statistics(group["X"], group["w"][:] * repeats)
    names = "mass", "means", "scatter", "log_likelihood"
    error = max(np.abs(getattr(whole, name) / getattr(expected, name) - 1).max() for name in names)
    header(
        "size",
        "rows",
        "time",
        "rate",
        "peak of a worker",
        "of client and scheduler",
        "largest relative error",
    )
    size = whole.n_rows * ROW_BYTES
    row(
        f"{size / 1e12:.2f} TB",
        f"{whole.n_rows:,}",
        f"{seconds:.0f} s",
        f"{size / seconds / 1e9:.2f} GB/s",
        f"{worker:.0f} MB",
        f"{driver:.0f} MB",
        f"{error:.1e}",
    )
    if error > 1e-10:
        raise SystemExit("The statistics are not those of the distinct chunks, reweighted.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terabytes", type=float, default=1.0)
    main(parser.parse_args().terabytes)
