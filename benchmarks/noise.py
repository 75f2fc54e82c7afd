"""Measurement errors and missing values: one iteration beside the peers, and memory."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import zarr

from benchmarks.common import best_of, header, measured, row, scratch, timed, truth
from streamgmm import Mixture, open_samples


def astroml(X: Any, S: Any, start: Mixture) -> Any:
    from astroML.density_estimation import XDGMM

    model = XDGMM(start.n_components)
    model.alpha, model.mu, model.V = start.weights, start.means, start.covariances
    model._EMstep(X, S)
    return model.mu


def pygmmis(X: Any, S: Any, start: Mixture) -> Any:
    import pygmmis

    model = pygmmis.GMM(start.n_components, start.n_features)
    model.amp[:], model.mean[:], model.covar[:] = start.weights, start.means, start.covariances
    pygmmis.fit(model, X, covar=S, init_method="none", w=0, maxiter=1)
    return model.mean


def iteration(n: int = 100_000, d: int = 5, k: int = 16) -> None:
    start, rng = truth(k, d, 1.0), np.random.default_rng(0)
    roots, X = rng.normal(size=(n, d, d)) * 0.3, start.sample(n, rng)
    sds = rng.uniform(0.3, 1, (n, d))
    header("errors", "streamgmm", "astroML", "pygmmis")
    for name, errors in ("sds", sds), ("covariances", roots @ roots.swapaxes(1, 2)):

        def ours(errors: Any = errors) -> Any:
            return start.statistics(open_samples(X, errors=errors)).maximize().means

        means, seconds, cells = ours(), best_of(7, ours), []
        S = errors if errors.ndim == 3 else errors[:, :, None] ** 2 * np.eye(d)
        for peer in astroml, pygmmis:
            cells.append("not installed")
            with contextlib.suppress(ImportError):
                theirs, found = timed(lambda: peer(X, S, start))  # noqa: B023
                gap = np.abs(found - means).max()
                cells[-1] = f"{theirs:.1f} s, {theirs / seconds:.0f}× (means within {gap:.0e})"
        row(name, f"{seconds * 1e3:.0f} ms", *cells)


def gaps(n: int = 500_000) -> None:
    header("D, K", "clusters", "complete", "20% missing")
    for d, k, spread in (3, 8, 1), (5, 16, 1), (8, 16, 1), (8, 16, 5), (16, 8, 1):
        start, rng = truth(k, d, spread), np.random.default_rng(0)
        X = start.sample(n, rng)
        gappy = np.where(rng.random(X.shape) < 0.2, np.nan, X)
        whole, holed = (
            best_of(5, lambda: start.statistics(each, missing="marginalize"))  # noqa: B023
            for each in (X, gappy)
        )
        apart = "overlapping" if spread == 1 else "separated"
        row(f"{d}, {k}", apart, f"{whole * 1e3:.0f} ms", f"{holed / whole:.1f}×")


def memory(d: int = 5, step: int = 500_000) -> None:
    header("store", "rows", "whole command", "peak MB")
    mixture, rng = truth(8, d, 3), np.random.default_rng(0)
    with scratch(4) as folder:
        group = zarr.open_group(folder / "s.zarr", mode="w")
        X, errors = (
            group.create_array(n, shape=(0, d), chunks=(step // 2, d), dtype="f8") for n in "Xe"
        )
        for gigabytes in 1, 2, 4:
            while X.shape[0] * d * 16 < gigabytes * 1e9:
                errors.append(sds := rng.uniform(0.3, 1, (step, d)))
                X.append(mixture.sample(step, rng) + sds * rng.normal(size=sds.shape))
            flags = "-k", 8, "--errors", "e", "--sample-memory", "32MB", "-q"
            seconds, peak, _ = measured("fit", folder / "s.zarr", *flags)
            row(f"{gigabytes} GB", f"{X.shape[0]:,}", f"{seconds:.0f} s", f"{peak:.0f}")


if __name__ == "__main__":
    iteration()
    gaps()
    memory()
