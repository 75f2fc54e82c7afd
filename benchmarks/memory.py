"""Peak memory and time a row of ``streamgmm fit``, as inputs grow tenfold."""

from __future__ import annotations

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.common import header, measured, repeat_store, row, scratch, truth, write_store
from streamgmm import load

MIXTURE = truth(8, 8, 5.0)
CHUNK = 500_000


def report(name: str, path: Path | str) -> None:
    saved = Path(path).parent / "model.json"
    seconds, peak, output = measured(
        "fit", path, "--weights", "w", "-k", 8, "--json", "-q", "-o", saved
    )
    rows, history = json.loads(output)["n_rows"], load(saved).history_
    in_passes = sum(each.seconds for each in history) / len(history)
    row(
        name,
        f"{rows:,}",
        len(history),
        f"{seconds:.1f} s",
        f"{seconds / rows * 1e9:.0f} ns",
        f"{in_passes / rows * 1e9:.0f} ns",
        f"{peak:.0f} MB",
    )


def main() -> None:
    header("input", "rows", "passes", "whole command", "a row", "a row, in one pass", "peak memory")
    with scratch(22) as folder:
        distinct = write_store(folder / "distinct", MIXTURE, 8 * CHUNK, CHUNK)
        for gigabytes in 2, 4, 20:
            store = repeat_store(
                distinct, folder / "store", round(gigabytes * 1e9 / (72 * CHUNK)), shutil.copy
            )
            report(f"zarr, {gigabytes} GB", store)
            shutil.rmtree(store)
        columns = [
            *MIXTURE.sample(CHUNK // 2, 1).T,
            np.random.default_rng(2).lognormal(size=CHUNK // 2),
        ]
        table = pa.table(dict(zip("abcdefghw", columns, strict=True)))
        for name, writer in (
            ("CSV", pyarrow.csv.CSVWriter),
            ("Parquet", pyarrow.parquet.ParquetWriter),
        ):
            for gigabytes in 0.2, 2:
                path = folder / "table"
                with writer(path, table.schema) as file:
                    while path.stat().st_size < gigabytes * 1e9:
                        file.write_table(table)
                report(f"{name}, {path.stat().st_size / 1e9:.1f} GB", path)
                path.unlink()


if __name__ == "__main__":
    main()
