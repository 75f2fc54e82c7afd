"""Other libraries, where installed.

Each gives the seconds of one iteration and the means after it.
"""

from __future__ import annotations

import ctypes
import os
import subprocess
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.common import best_of, scratch, starting_at, timed
from streamgmm import Mixture

Result = tuple[float, Any]


def scikit_learn(start: Mixture, X: Any, _weights: Any) -> Result:
    """Its own E-step and M-step, without the set-up and the last E-step of ``fit``. No weights."""
    model = start.to_sklearn().set_params(**starting_at(start), reg_covar=0)
    seconds, _ = timed(lambda: model._m_step(X, model._e_step(X)[1]))
    means = model.means_
    return min(seconds, best_of(1, lambda: model._m_step(X, model._e_step(X)[1]))), means


def pomegranate(start: Mixture, X: Any, weights: Any) -> Result:
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    parts = [
        Normal(torch.tensor(m), torch.tensor(c), covariance_type=start.covariance_type)
        for m, c in zip(start.means, start.covariances, strict=True)
    ]
    model = GeneralMixtureModel(
        parts, priors=torch.tensor(start.weights), check_data=False
    ).double()
    rows, alpha = torch.tensor(X), torch.tensor(weights)[:, None]

    def step() -> None:
        model.summarize(rows, sample_weight=alpha)
        model.from_summaries()

    seconds, _ = timed(step)
    means = np.array([each.means.numpy().copy() for each in model.distributions])
    return min(seconds, best_of(1, step)), means


def gmmx(start: Mixture, X: Any, _weights: Any) -> Result:
    """Compiled beforehand, in float32. No weights."""
    import jax
    from gmmx import EMFitter, GaussianMixtureModelJax

    model = GaussianMixtureModelJax.from_squeezed(
        start.means, start.covariances, start.weights, covariance_type=start.covariance_type
    )
    fitter, rows = EMFitter(reg_covar=0), jax.numpy.asarray(X, "float32")
    step = jax.jit(lambda rows, model: fitter.m_step(rows, model, fitter.e_step(rows, model)[1]))
    means = np.array(step(rows, model).means_numpy)
    return best_of(2, lambda: jax.block_until_ready(step(rows, model))), means


_ARMADILLO = """
#include <armadillo>
extern "C" void learn(double* x, double* w, double* mu, double* cov, int n, int d, int k, int it) {
  arma::gmm_full model;
  model.set_params(arma::mat(mu, d, k), arma::cube(cov, d, d, k), arma::rowvec(w, k));
  model.learn(arma::mat(x, d, n, false), k, arma::eucl_dist, arma::keep_existing, 0, it, 0, false);
  std::copy(model.means.begin(), model.means.end(), mu);
}
"""


@cache
def _armadillo() -> Any:
    """Compiled for this CPU, or with ``CXXFLAGS``."""
    flags = os.environ.get("CXXFLAGS", "-march=native").split()
    with scratch(0) as folder:
        command = ["g++", "-O3", *flags, "-fopenmp", "-DARMA_NO_DEBUG", "-shared", "-fPIC"]
        command += ["-xc++", "-", "-o", str(folder / "peer.so"), "-larmadillo"]
        try:
            subprocess.run(command, input=_ARMADILLO, text=True, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise ImportError("Armadillo needs g++ and libarmadillo-dev") from error
        return ctypes.CDLL(str(folder / "peer.so"))


def armadillo(start: Mixture, X: Any, _weights: Any) -> Result:
    """``gmm_full`` with OpenMP. The time is a difference of two fits. No weights."""
    if start.covariance_type != "full":
        raise NotImplementedError
    learn = _armadillo().learn

    def fit(steps: int) -> Any:
        arrays = [
            np.ascontiguousarray(X),
            *map(np.array, (start.weights, start.means, start.covariances)),
        ]
        learn(*(each.ctypes for each in arrays), *X.shape, start.n_components, steps)
        return arrays[2]

    one, means = timed(partial(fit, 1))
    return (best_of(1, partial(fit, 3)) - min(one, best_of(1, partial(fit, 1)))) / 2, means


def spark(start: Mixture, X: Any, weights: Any) -> Result:
    """Local mode on loopback.

    It takes no start, so its means cannot be compared; the time is a difference of two
    fits.
    """
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    import pandas as pd
    from pyspark.ml.clustering import GaussianMixture
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    if start.covariance_type != "full":
        raise NotImplementedError
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "6g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.execution.arrow.pyspark.enabled": "true",
    }
    session = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    names = [f"x{j}" for j in range(X.shape[1])]
    table = session.createDataFrame(pd.DataFrame(X, columns=names).assign(w=weights))
    table = (
        VectorAssembler(inputCols=names, outputCol="features")
        .transform(table)
        .select("features", "w")
    )
    table = table.repartition(os.cpu_count() or 1).cache()

    def fit(steps: int) -> float:
        estimator = GaussianMixture(
            k=start.n_components, weightCol="w", tol=0, maxIter=steps, seed=0
        )
        return timed(lambda: estimator.fit(table))[0]

    fit(1)
    seconds = (fit(4) - fit(1)) / 3
    session.stop()
    return seconds, None


# Each peer, whether it takes weights, and how closely its means should agree.
PEERS: dict[str, tuple[Callable[[Mixture, Any, Any], Result], bool, float]] = {
    "scikit-learn": (scikit_learn, False, 1e-9),
    "Armadillo": (armadillo, False, 1e-9),
    "pomegranate": (pomegranate, True, 1e-4),
    "gmmx": (gmmx, False, 2e-2),
    "Spark": (spark, True, 0),
}
