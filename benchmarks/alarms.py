"""The monitor with its defaults: on SKAB's pump runs and NAB's series, and its speed and memory."""

from __future__ import annotations

import json
import resource
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import best_of, header, row, truth
from benchmarks.datasets import DATA
from streamgmm import GaussianMixture, GroupedMixture, Monitor

SKAB_WARM_UP = 400
_FALSE_ALARM_COST = 0.11  # NAB's standard profile


def _run(path: Path) -> tuple[pd.DataFrame, Any]:
    table = pd.read_csv(path, sep=";", index_col="datetime")
    features = table.drop(columns=["anomaly", "changepoint"], errors="ignore")
    return table, Monitor(warm_up=SKAB_WARM_UP).update(features)


def normal_run(folder: Path) -> Any:
    return _run(folder / "anomaly-free.csv.gz")[1]


def skab_scores(folder: Path) -> tuple[float, float]:
    """F1 and the rate of false alarms, over all rows after the warm-ups."""
    runs = [_run(path) for path in sorted(folder.glob("*-[0-9]*.csv.gz"))]
    labels = np.concatenate([table.anomaly[SKAB_WARM_UP:] > 0 for table, _ in runs])
    flags = np.concatenate([verdicts.anomaly[SKAB_WARM_UP:] for _, verdicts in runs])
    return 2 * (flags & labels).sum() / (flags.sum() + labels.sum()), flags[~labels].mean()


def _reward(position: float) -> float:
    """NAB's sigmoid. A window runs from -1 to 0."""
    return -1.0 if position > 3 else 2 / (1 + np.exp(5 * position)) - 1


def _series_score(alarms: np.ndarray, windows: list[tuple[int, int]]) -> tuple[float, int, int]:
    score, n_found, is_false = 0.0, 0, np.ones(len(alarms), bool)
    for first, last in windows:
        inside = (first <= alarms) & (alarms <= last)
        n_found, is_false = n_found + inside.any(), is_false & ~inside
        if inside.any():
            score += _reward((alarms[inside][0] - last - 1) / (last - first + 1)) / _reward(-1)
        else:
            score -= 1
    for alarm in alarms[is_false]:
        after = [(alarm - last) / (last - first) for first, last in windows if last < alarm]
        score += _FALSE_ALARM_COST * _reward(after[-1] if after else np.inf)
    return score, n_found, is_false.sum()


def nab_score(folder: Path) -> tuple[float, int, int, int]:
    """The standard score; the windows that were found, and all of them; and the false alarms."""
    totals, n_windows = np.zeros(3), 0
    for name, labelled in json.loads((folder / "windows.json").read_text()).items():
        table = pd.read_csv(folder / name, parse_dates=["timestamp"])
        warm_up = min(int(0.15 * len(table)), 750)
        spans = (np.flatnonzero(table.timestamp.between(*each)) for each in labelled)
        windows = [(rows[0], rows[-1]) for rows in spans if rows[-1] >= warm_up]
        verdicts = Monitor(warm_up=warm_up).update(table[["value"]])
        totals += _series_score(np.flatnonzero(verdicts.alarm), windows)
        n_windows += len(windows)
    return 50 * (totals[0] / n_windows + 1), int(totals[1]), n_windows, int(totals[2])


def memory() -> None:
    """First, since the peak is the process's."""
    header("rows", "alarms", "peak MB")
    monitor, rng = Monitor(), np.random.default_rng(0)
    for batch in range(1, 101):
        X = rng.normal(size=(100_000, 8))
        X[5000::10_000, 0] += 20
        monitor.update(X)
        if batch in (10, 50, 100):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            row(f"{monitor.n_rows_:,}", monitor.sensors_[None].n_alarms, f"{peak:.0f}")


def speed(n: int = 500_000) -> None:
    header("model", "monitor, rows/s", "score_and_learn, rows/s", "ratio")
    for k, n_keys in (1, 1), (3, 1), (1, 100):
        frame = pd.DataFrame(truth(k, 8, 3).sample(n, rng=0)).rename(columns=str)
        frame = frame.sample(frac=1, random_state=0)
        if n_keys > 1:
            frame["key"] = np.arange(n) % n_keys

        def model(k: int = k, n_keys: int = n_keys) -> Any:
            estimator = GaussianMixture(k, half_life=5000)
            return GroupedMixture(estimator, "key") if n_keys > 1 else estimator

        ours = n / best_of(3, lambda: Monitor(model()).update(frame))  # noqa: B023
        plain = n / best_of(3, lambda: model().score_and_learn(frame))  # noqa: B023
        row(f"K={k}, {n_keys} sensors", f"{ours:,.0f}", f"{plain:,.0f}", f"{ours / plain:.2f}")


def main() -> None:
    memory()
    header("data", "result")
    row("SKAB", "F1 {:.3f}, with {:.1%} false alarms".format(*skab_scores(DATA / "skab")))
    normal = normal_run(DATA / "skab")
    share = normal.anomaly[SKAB_WARM_UP:].mean()
    row(
        "SKAB's normal run",
        f"{normal.alarm.sum()} alarms in {len(normal):,} rows, {share:.1%} flagged",
    )
    row("NAB", "{:.1f}: {} of {} windows, {} false alarms".format(*nab_score(DATA / "nab")))
    speed()


if __name__ == "__main__":
    main()
