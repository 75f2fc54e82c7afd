"""One pass over zarr: beside a bare dask sum, in small chunks and shards, and on workers."""

from __future__ import annotations

from functools import partial

import dask
import dask.array as da
from distributed import Client, LocalCluster

from benchmarks.common import best_of, header, repeat_store, row, scratch, truth, write_store

ROWS = 16_384_000
START = truth(8, 8, 0.7)


def one_pass(store: str) -> None:
    START.statistics(store, "w").maximize()


def bare_sum(store: str) -> None:
    dask.compute(da.from_zarr(store, "X").sum(), da.from_zarr(store, "w").sum())


def on_workers(count: int, store: str) -> tuple[float, float]:
    """Seconds for a pass, and for an empty task."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        seconds = best_of(3, partial(one_pass, store))
        empty = best_of(1, lambda: client.gather(client.map(abs, range(1000), pure=False)))
    return seconds, empty / 1000


def main() -> None:
    with scratch(4) as folder:
        large, small = (
            write_store(folder / str(chunk), START, ROWS, chunk) for chunk in (500_000, 8192)
        )
        sharded = write_store(folder / "sharded", START, ROWS, 8192, 2**19)
        actions = (
            partial(bare_sum, large),
            *(partial(one_pass, each) for each in (large, small, sharded)),
        )
        rounds = [[best_of(1, action) for action in actions] for _ in range(6)]
        bare, big, little, in_shards = map(min, zip(*rounds, strict=True))
        header(f"{ROWS:,} rows, D=8, K=8, zstd", "seconds", "ratio")
        row("dask sum, 500,000-row chunks", f"{bare:.2f}", "")
        row("one EM pass, 500,000-row chunks", f"{big:.2f}", f"{big / bare:.2f} of the sum")
        row("one EM pass, 8,192-row chunks", f"{little:.2f}", f"{little / big:.2f} of large chunks")
        row(
            "the same in shards of 64", f"{in_shards:.2f}", f"{in_shards / little:.2f} of no shards"
        )
        longer = repeat_store(
            write_store(folder / "few", START, 8_000_000, 500_000), folder / "long", 256
        )
        one, two = on_workers(1, longer), on_workers(2, longer)
        header("128,000,000 rows, single-thread workers", "one", "two", "speed-up")
        row("one EM pass", f"{one[0]:.2f} s", f"{two[0]:.2f} s", f"{one[0] / two[0]:.2f}")
        row("an empty task", f"{one[1] * 1e3:.2f} ms", f"{two[1] * 1e3:.2f} ms", "")
        X = START.sample(2_000_000, 0)
        with dask.config.set(scheduler="sync"):
            row(
                "the kernel alone, one core",
                f"{2 / best_of(5, partial(START.statistics, X)):.0f}M rows/s",
                "",
                "",
            )


if __name__ == "__main__":
    main()
