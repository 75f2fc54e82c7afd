"""Anomalies in Numenta's machine-temperature series, against the windows that Numenta labelled."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import header, measured, row, scratch

DATA = Path(os.environ.get("STREAMGMM_DATA", "../shared/data"))
SERIES = DATA / "nab_machine_temperature.csv"
HOUR = 12  # rows; alarms closer than this are one


def main() -> None:
    times = pd.to_datetime(pd.read_csv(SERIES).timestamp)
    labelled = json.loads((DATA / "nab_combined_windows.json").read_text())
    windows = [
        times.between(*each).to_numpy()
        for each in labelled["realKnownCause/machine_temperature_system_failure.csv"]
    ]
    header("K", "half-life", "windows flagged, of 1 to 4", "false alarms", "rows in them")
    for k in 1, 3:
        for forgetting in [], ["--half-life", 2016]:  # a week
            with scratch(0) as folder:
                output = measured(
                    "stream",
                    SERIES,
                    "--columns",
                    "value",
                    "-k",
                    k,
                    *forgetting,
                    "--state",
                    folder / "s",
                    "--scores",
                    "-",
                    "-q",
                )[2]
            flagged = np.array([json.loads(line)["anomaly"] for line in output.splitlines()])
            found = [str(i) for i, window in enumerate(windows, 1) if flagged[window].any()]
            false = np.flatnonzero(flagged & ~np.any(windows, axis=0))
            alarms = int((np.diff(false, prepend=-2 * HOUR) > HOUR).sum())
            row(
                k,
                "a week" if forgetting else "none",
                ", ".join(found) or "none",
                alarms,
                len(false),
            )


if __name__ == "__main__":
    main()
