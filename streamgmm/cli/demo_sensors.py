"""Simulates an hour of three pumps, with a fault in each, for ``streamgmm demo --sensors``."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from streamgmm.core.exceptions import InputError
from streamgmm.io import files

_SECONDS, _START = 3600, "2026-01-05 08:00"
_HEADER = "time,pump,flow,current,temperature\n"
_STORY = """\
Three simulated pumps send a row a second, for an hour. Three things go wrong:
  08:20  pump-2 clogs for five minutes: its flow is too low for its current.
  08:35  pump-3's thermometer sticks for three minutes.
  08:50  pump-1 stops sending for two minutes.
"""


def prepared(output: str) -> list[str]:
    """Write the readings, and return the arguments of the command that watches them."""
    path, picture = Path(output) / "pumps.csv", Path(output) / "alarms.png"
    is_ours = path.is_file() and path.read_bytes().startswith(f"{_HEADER}{_START}".encode())
    if not is_ours and (path.exists() or picture.exists()):
        raise InputError(
            f"{output} holds files that the demo would replace. Choose another with -o."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(path) as partial:
        readings().to_csv(partial, index=False, lineterminator="\n")
    arguments = [str(path), "--by", "pump", "--time", "time", "--plot", str(picture)]
    print(f"{_STORY}\n  streamgmm monitor {' '.join(arguments)}\n")
    return arguments


def readings() -> pd.DataFrame:
    rng, second = np.random.default_rng(0), np.arange(_SECONDS)
    pumps = []
    for number in 1, 2, 3:
        load = np.sin(second / 7 + number) + rng.normal(0, 0.4, _SECONDS)
        warming = 55 - 15 * np.exp(-second / 2000) + rng.normal(0, 0.02, _SECONDS).cumsum()
        columns = {
            "time": pd.date_range(_START, periods=_SECONDS, freq="s"),
            "pump": f"pump-{number}",
            "flow": 120 + 10 * load + rng.normal(0, 0.5, _SECONDS),
            "current": 8 + load + rng.normal(0, 0.05, _SECONDS),
            "temperature": warming,
        }
        pumps.append(pd.DataFrame(columns))
    pumps[1].loc[1200:1499, "flow"] -= 6
    pumps[2].loc[2100:2279, "temperature"] = pumps[2].temperature[2100]
    pumps[0] = pumps[0].drop(range(3000, 3120))
    digits = {"flow": 1, "current": 2, "temperature": 3}
    return pd.concat(pumps).sort_values("time", kind="stable").round(digits)
