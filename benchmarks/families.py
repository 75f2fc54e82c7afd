"""Held-out scores with K and the covariance type both chosen, beside mclust's default."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from benchmarks.common import header, row, timed
from benchmarks.datasets import DATA, clustering_set
from benchmarks.quality import figure, held_out, mclust
from streamgmm import GaussianMixture, Mixture

_TIE = 0.01  # nats a row


def ours(X: Any, _: int) -> Mixture:
    return GaussianMixture("auto", covariance_type="all", random_state=0).fit(X).mixture_


def main(names: list[str]) -> None:
    header("set", "streamgmm", "mclust", "seconds for four folds", "mclust's")
    leads = []
    for name in names or sorted(p.name.split(".")[0] for p in (DATA / "clustering").glob("*.gz")):
        data = clustering_set(name)
        (seconds, mine), (others, theirs) = (
            timed(lambda: held_out(method, data))  # noqa: B023
            for method in (ours, lambda X, _: mclust(X, 0))
        )
        leads.append(mine - theirs)
        row(name, figure(mine), figure(theirs), f"{seconds:.0f}", f"{others:.0f}")
    wins, losses = (np.array(leads) > _TIE).sum(), (np.array(leads) < -_TIE).sum()
    print(f"\nOf {len(leads)} sets, higher by over {_TIE} on {wins} and lower on {losses}.")


if __name__ == "__main__":
    main(sys.argv[1:])
