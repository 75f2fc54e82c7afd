"""One EM iteration in memory, beside each installed peer, from the same start."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from benchmarks.common import best_of, header, row, truth
from benchmarks.peers import PEERS
from streamgmm import GaussianMixture, Mixture
from streamgmm.core.compile.simd import LANES

SHAPES = [
    (2_000_000, 2, 4, "full"),
    (1_000_000, 3, 16, "full"),
    (1_000_000, 5, 12, "full"),
    (1_000_000, 8, 16, "full"),
    (262_144, 16, 32, "full"),
    (131_072, 32, 32, "full"),
    (32_768, 128, 16, "full"),
    (262_144, 64, 64, "diag"),
]


def step(start: Mixture, X: Any, weights: Any = None) -> Mixture:
    return start.statistics(X, weights).maximize()


def ours(start: Mixture, X: Any, weights: Any = None) -> float:
    return best_of(15, partial(step, start, X, weights))


def against(name: str, start: Mixture, X: Any, weights: Any) -> str:
    peer, weighted, tolerance = PEERS[name]
    used = weights if weighted else None
    before = ours(start, X, used)
    try:
        seconds, means = peer(start, X, weights)
    except ImportError:
        return "not installed"
    except NotImplementedError:
        return "–"
    if means is not None:
        np.testing.assert_allclose(means, step(start, X, used).means, atol=tolerance, err_msg=name)
    return f"{seconds / min(before, ours(start, X, used)):.0f}× ({seconds:.2f} s)"


def dgemm_rate() -> float:
    matrix = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / best_of(3, lambda: matrix @ matrix)


def iterations(peers: list[str]) -> None:
    """Overlapping clusters are the hard case: no row can be skipped for any component."""
    peak = dgemm_rate()
    kernels = {each.get("architecture") for each in threadpool_info() if each["user_api"] == "blas"}
    print(
        f"Vectors of {LANES} doubles. DGEMM: "
        f"{peak / 1e9:.0f} GFLOP/s ({', '.join(map(str, kernels))})."
    )
    header("rows, D, K", "streamgmm", "of DGEMM", *peers, "separated", "float32")
    for n, d, k, kind in SHAPES:
        start, apart = truth(k, d, 2 / d**0.5, kind), truth(k, d, 5.0, kind)
        X, weights = start.sample(n, 1), np.random.default_rng(2).lognormal(size=n)
        ratios = [against(name, start, X, weights) for name in peers]
        seconds, single = ours(start, X), ours(start, X.astype(np.float32))
        products = 2 * d + 1 if kind == "diag" else d * (d + 1) // 2 + d + 1
        row(
            f"{n:,}, {d}, {k}" + " diag" * (kind == "diag"),
            f"{seconds * 1e3:.1f} ms",
            f"{4 * n * k * products / seconds / peak:.0%}",
            *ratios,
            f"{ours(apart, apart.sample(n, 1)) * 1e3:.1f} ms",
            f"{single * 1e3:.1f} ms",
        )


def predictions() -> None:
    start = truth(16, 8, 0.7)
    X, theirs = start.sample(1_000_000, 1), start.to_sklearn()
    model = GaussianMixture.from_sklearn(theirs)
    header("1,000,000, 8, 16", "streamgmm", "scikit-learn")
    for method in "predict", "score_samples":
        mine, peer = (partial(getattr(each, method), X) for each in (model, theirs))
        np.testing.assert_allclose(mine(), peer(), rtol=1e-10)
        seconds, other = best_of(15, mine), best_of(2, peer)
        row(f"`{method}`", f"{seconds * 1e3:.1f} ms", f"{other / seconds:.0f}× ({other:.2f} s)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    iterations(parser.parse_args().peers)
    predictions()
