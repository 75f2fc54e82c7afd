"""Whole fits: passes beside plain EM, time beside scikit-learn, and start-up."""

from __future__ import annotations

import os
import subprocess
import sys
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture as Sklearn

from benchmarks.common import COMMAND, best_of, header, row, scratch, starting_at, timed, truth
from streamgmm import GaussianMixture, Mixture

MOST_PLAIN = 300


def passes() -> None:
    """The best is the higher of two tight fits: on from the result, and from the truth."""
    spheres = Mixture(np.full(8, 1 / 8), truth(8, 8, 0.7).means, [np.eye(8)] * 8)
    cases = {
        "separated": truth(8, 8, 5.0),
        **{f"overlapping, seed {s}": truth(8, 8, 0.7, seed=s) for s in range(3)},
    }
    header(
        "2M weighted rows, D=8, K=8",
        "passes",
        "short of the best by",
        "plain EM, passes to within 1e-5",
    )
    for name, mixture in (cases | {"overlapping, all covariances I": spheres}).items():
        X, weights = (
            mixture.sample(2_000_000, 1),
            np.random.default_rng(2).lognormal(size=2_000_000),
        )

        def fit(X: object = X, weights: object = weights, **arguments: object) -> GaussianMixture:
            return GaussianMixture(**{"n_components": 8, "random_state": 0} | arguments).fit(
                X, sample_weight=weights
            )

        model, plain = fit(), fit(algorithm="em", tol=0, max_iter=MOST_PLAIN)
        best = max(
            fit(**starting_at(each), tol=1e-8, max_iter=40).lower_bound_
            for each in (model.mixture_, mixture)
        )
        close = [each.number for each in plain.history_[1:] if each.log_likelihood > best - 1e-5]
        row(
            name,
            model.n_passes_,
            f"{best - model.lower_bound_:.0e}",
            close[0] if close else f"over {MOST_PLAIN}",
        )


def whole_fits() -> None:
    header(
        "1M × 8, K=16, defaults",
        "streamgmm",
        "scikit-learn",
        "mean log-likelihood above scikit-learn's",
    )
    for spread in 5.0, 3.0, 2.0, 1.0:
        X = truth(16, 8, spread).sample(1_000_000, 1)
        seconds, model = min(
            (timed(partial(GaussianMixture(16, random_state=0).fit, X)) for _ in range(2)),
            key=lambda each: each[0],
        )
        other, peer = timed(partial(Sklearn(16, random_state=0).fit, X))
        row(
            f"means with sd {spread:g}",
            f"{seconds:.2f} s",
            f"{other / seconds:.0f}× ({other:.1f} s)",
            f"{model.score(X) - peer.score(X):.1e}",
        )


def start_up() -> None:
    small = truth(2, 2, 3.0).sample(272, 0)
    code = (
        "import numpy as np, streamgmm; "
        "streamgmm.GaussianMixture(2).fit(np.random.default_rng(0).random((99, 2)))"
    )
    header("start-up", "seconds")
    row(
        "`streamgmm --help`",
        f"{best_of(5, partial(subprocess.run, [*COMMAND, '--help'], capture_output=True)):.2f}",
    )
    with scratch(0) as cache:
        process = partial(
            subprocess.run,
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
            capture_output=True,
            check=True,
        )
        row("a first process: import, compile and fit", f"{best_of(1, process):.1f}")
        row("a later process: import and fit", f"{best_of(2, process):.1f}")
    row("a fit of 272 × 2, K=2, warm", f"{best_of(3, partial(GaussianMixture(2).fit, small)):.2f}")


if __name__ == "__main__":
    for part in passes, whole_fits, start_up:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
