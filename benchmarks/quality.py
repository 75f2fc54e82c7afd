"""Likelihood, held-out score and agreement with labels on real data, beside the peers."""

from __future__ import annotations

import argparse
import json
import math
import shutil
import subprocess
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture as Sklearn
from sklearn.model_selection import KFold

from benchmarks.common import header, row
from benchmarks.datasets import Labelled, every_set, held_back_sets, r_tables
from streamgmm import GaussianMixture, Mixture

KINDS = "full", "tied", "diag", "spherical"
FOLDS = 4
_MOST_SECONDS = 120  # for one fit by mclust
Method = Callable[[Any, int], Mixture | None]

_MCLUST = """
suppressMessages(library(mclust)); set.seed(0)
X <- as.matrix(read.table(file("stdin"))); k <- as.integer(commandArgs(TRUE))
free <- if (k > 0) (if (ncol(X) > 1) "VVV" else "V")
fit <- Mclust(X, G = if (k > 0) k, modelNames = free, verbose = FALSE); p <- fit$parameters
spread <- if (ncol(X) > 1) p$variance$sigma else p$variance$sigmasq + 0 * p$pro
cat("[", paste(sprintf("%.17g", c(p$pro, p$mean, spread)), collapse = ","), "]")
"""


def ours(X: Any, k: int) -> Mixture:
    return GaussianMixture(k, random_state=0).fit(X).mixture_


def sklearn(X: Any, k: int, **arguments: Any) -> Mixture | None:
    try:
        return Mixture.from_sklearn(Sklearn(k, **{"random_state": 0} | arguments).fit(X))
    except ValueError:  # a covariance was singular
        return None


def sklearn_10(X: Any, k: int) -> Mixture | None:
    return sklearn(X, k, n_init=10)


def mclust(X: Any, k: int) -> Mixture | None:
    """With a ``k`` of 0, its default. None where it refuses, or does not finish."""
    text, d = "\n".join(" ".join(map(repr, each)) for each in X.tolist()), X.shape[1]
    command = ["Rscript", "-e", _MCLUST.strip().replace("\n", "; "), str(k)]
    try:
        done = subprocess.run(
            command, input=text, capture_output=True, text=True, check=True, timeout=_MOST_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    if not (numbers := json.loads(done.stdout)):
        return None
    k = len(numbers) // (1 + d + d * d)
    weights, means, covariances = np.split(np.array(numbers), [k, k + k * d])
    return Mixture(weights, means.reshape(k, d), covariances.reshape(k, d, d), "full")


@cache
def has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def ours_auto(X: Any, _: int) -> Mixture:
    return GaussianMixture("auto", covariance_type="auto", random_state=0).fit(X).mixture_


def sklearn_sweep(X: Any, k: int) -> Mixture:
    """The lowest BIC of every type and every size up to twice the known one, and at least 9."""
    sizes = range(1, min(max(9, 2 * k), 64, len(X)) + 1)
    fits = (sklearn(X, size, covariance_type=kind) for kind in KINDS for size in sizes)
    return min(filter(None, fits), key=lambda fit: fit.to_sklearn().bic(X))


def cells(X: Any) -> Any:
    """The lower quartile of the gaps between each column's distinct values."""
    gaps = [np.diff(np.unique(column)) for column in X.T]
    return np.array([np.quantile(each, 0.25, method="lower") if len(each) else 0 for each in gaps])


def held_out(method: Method, data: Labelled) -> float:
    """The mean log-density of each fold's rows, spread over their cells, fitted on the rest."""
    X, scores = data.X, []
    spread = X + cells(X) * np.random.default_rng(0).uniform(-0.5, 0.5, (8, *X.shape))
    for train, test in KFold(FOLDS, shuffle=True, random_state=0).split(X):
        fit = method(X[train], data.k)
        scores.append(fit.logpdf(np.vstack(spread[:, test])).mean() if fit else math.nan)
    return float(np.mean(scores))


class Result(NamedTuple):
    likelihood: float
    held_out: float
    ari: float


def evaluate(method: Method, data: Labelled) -> Result:
    fit, ari = method(data.X, data.k), math.nan
    if fit is None:
        return Result(math.nan, math.nan, math.nan)
    if data.labels is not None:
        scored = data.labels != 0
        ari = adjusted_rand_score(data.labels[scored], fit.to_sklearn().predict(data.X[scored]))
    return Result(fit.logpdf(data.X).mean(), held_out(method, data), ari)


def best_sound_likelihood(data: Labelled) -> float:
    """scikit-learn's best of ten, among fits with no component on D rows or finer than a cell."""
    (n, d), variances = data.X.shape, cells(data.X) ** 2 / 12

    def is_sound(fit: Mixture) -> bool:
        finest = np.linalg.eigvalsh(fit.covariances - np.diag(variances)).min()
        return bool(finest > 0 and fit.weights.min() * n > d + 0.5)

    fits = filter(None, (sklearn(data.X, data.k, random_state=seed) for seed in range(10)))
    return max((fit.logpdf(data.X).mean() for fit in fits if is_sound(fit)), default=-math.inf)


def figure(value: float) -> str:
    return (
        "–" if not math.isfinite(value) else f"{value:.3f}" if abs(value) < 1e3 else f"{value:.0e}"
    )


def fixed_size(sets: Iterable[tuple[str, Labelled]]) -> None:
    methods: dict[str, Method] = {
        "streamgmm": ours,
        "scikit-learn": sklearn,
        "n_init=10": sklearn_10,
    }
    methods |= {"mclust": mclust} if has_mclust() else {}
    print("\nK known, full covariances. Each cell: likelihood, held-out score, ARI.")
    header("set", *methods, "scikit-learn's best sound likelihood")
    results, lower = {}, []
    for name, data in sets:
        results[name] = [evaluate(method, data) for method in methods.values()]
        sound = best_sound_likelihood(data)
        lower += [name] * bool(results[name][0].likelihood < sound - 1e-4)
        row(name, *(", ".join(map(figure, each)) for each in results[name]), figure(sound))
    table = np.array(list(results.values()))
    header(
        "method", "sets fitted", "mean ARI", "ours on those", "held-out: ours a nat above", "below"
    )
    for i, method in enumerate(methods):
        has_ari, lead = np.isfinite(table[:, i, 2]), table[:, 0, 1] - table[:, i, 1]
        below = [name for name, each in zip(results, lead, strict=True) if each < -1]
        aris = (figure(table[has_ari, j, 2].mean()) if has_ari.any() else "–" for j in (i, 0))
        row(
            method,
            np.isfinite(table[:, i, 0]).sum(),
            *aris,
            (lead > 1).sum(),
            ", ".join(below) or 0,
        )
    print(f"\nLikelihood below scikit-learn's best sound fit: {', '.join(lower) or 'on no set'}.")


def chosen_size(sets: Iterable[tuple[str, Labelled]]) -> None:
    print("\nK and the covariance type chosen. Held-out scores.")
    header("set", "known K", "chosen", "streamgmm", "scikit-learn's BIC sweep")
    leads = []
    for name, data in sets:
        fit = ours_auto(data.X, data.k)
        mine, theirs = (held_out(method, data) for method in (ours_auto, sklearn_sweep))
        leads.append(mine - theirs)
        row(name, data.k, f"{fit.n_components} {fit.covariance_type}", figure(mine), figure(theirs))
    higher, lower = (np.array(leads) > 1e-3).sum(), (np.array(leads) < -1e-3).sum()
    print(f"\nOf {len(leads)} sets, higher by over 0.001 on {higher} and lower on {lower}.")
    print(f"Higher by any amount on {(np.array(leads) > 0).sum()}. Least lead: {min(leads):.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="names of sets; by default, all")
    for flag, source in ("--held-back", held_back_sets), ("--r-tables", r_tables):
        parser.add_argument(
            flag, dest="source", action="store_const", const=source, help=source.__doc__
        )
    options = parser.parse_args()
    names, sets = options.sets, (options.source or every_set)()
    chosen = [(name, data) for name, data in sets if not names or name in names]
    fixed_size(chosen)
    chosen_size(chosen)
