"""From the estimator's arguments to validated settings."""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from streamgmm.batch.settings import FitSettings
from streamgmm.core.covariance import CovarianceType, covariance_type_named
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.limits import MAX_COMPONENTS, check_model_size
from streamgmm.core.validation import (
    checked_array,
    checked_covariances,
    checked_policy,
    checked_ridge,
    checked_weights,
)
from streamgmm.online.settings import StreamSettings
from streamgmm.search.starts import METHODS, Start

AUTO_RANGE = range(1, 65)


def batch_settings(
    arguments: dict[str, Any], n_features: int, warm: Gaussians | None
) -> FitSettings:
    """``warm`` is the model to start from, under ``warm_start``."""
    sizes = _sizes(arguments["n_components"])
    kind = covariance_type_named(arguments["covariance_type"])
    check_model_size(
        sizes[0] if arguments["n_components"] == "auto" else sizes[-1], n_features, kind
    )
    if warm is not None:
        _check_continues(warm, sizes, kind, "warm_start")
        sizes, start = (len(warm),), Start(warm.weights, warm.means, warm.covariances)
    else:
        start = _start(arguments, sizes, kind, n_features)
    if not (arguments["callback"] is None or callable(arguments["callback"])):
        raise ValueError("callback must be a function of one event, or None.")
    if not isinstance(arguments["checkpoint"], str | os.PathLike | None):
        raise ValueError("checkpoint must be a path, or None.")
    _whole(arguments, "verbose_interval", 1)
    _choice(arguments, "warm_start", (True, False))
    if not isinstance(arguments["verbose"], bool | np.bool_):
        _whole(arguments, "verbose", 0)
    _stream_options(arguments)
    return FitSettings(
        sizes,
        kind,
        algorithm=_choice(arguments, "algorithm", ("auto", "em")),
        tol=_real(arguments, "tol", may_be_zero=True),
        ridge=checked_ridge(arguments["reg_covar"]),
        max_iter=_whole(arguments, "max_iter", 0),
        n_init=_whole(arguments, "n_init", 1),
        init_params=_choice(arguments, "init_params", METHODS),
        start=start,
        missing=checked_policy(arguments["missing"]),
        n_effective=effective_size(arguments),
        seed=_seed(arguments["random_state"]),
    )


def stream_settings(
    arguments: dict[str, Any], n_features: int, ongoing: StreamSettings | Gaussians | None
) -> tuple[StreamSettings, Start]:
    """``ongoing`` is the stream or the fit to go on from."""
    sizes = _sizes(arguments["n_components"])
    kind = covariance_type_named(arguments["covariance_type"])
    checked_policy(arguments["missing"])
    start, state = Start(), arguments["random_state"]
    if ongoing is not None:
        k = _check_continues(ongoing, sizes, kind, "partial_fit")
    elif len(sizes) > 1:
        raise ValueError(
            "A stream needs a fixed n_components. Choose it with fit, and go on from there."
        )
    else:
        k, start = sizes[0], _start(arguments, sizes, kind, n_features)
    check_model_size(k, n_features, kind)
    # Unseeded streams share one seed: the model is to depend on the stream alone.
    seed = (
        ongoing.seed
        if isinstance(ongoing, StreamSettings)
        else 0
        if state is None
        else _seed(state)
    )
    ridge = checked_ridge(arguments["reg_covar"])
    return StreamSettings(k, n_features, kind, ridge, *_stream_options(arguments), seed), start


def effective_size(arguments: dict[str, Any]) -> float | None:
    return None if arguments["n_effective"] is None else _real(arguments, "n_effective")


def _stream_options(arguments: dict[str, Any]) -> tuple[float | None, int | None]:
    half_life = None if arguments["half_life"] is None else _real(arguments, "half_life")
    is_automatic = arguments["update_every"] in ("auto", None)
    return half_life, None if is_automatic else _whole(arguments, "update_every", 1)


def _check_continues(
    model: StreamSettings | Gaussians, sizes: Collection[int], kind: CovarianceType, what: str
) -> int:
    k = model.n_components if isinstance(model, StreamSettings) else len(model)
    if k not in sizes or model.kind != kind:
        raise ValueError(
            f"{what} cannot change n_components or covariance_type: the model has {k} "
            f"{model.kind.name} components. Start a new one."
        )
    return k


def _sizes(value: Any) -> tuple[int, ...]:
    sizes = AUTO_RANGE if isinstance(value, str) and value == "auto" else value
    if isinstance(value, Integral) and not isinstance(value, bool):
        sizes = range(int(value), int(value) + 1)
    if not isinstance(sizes, range) or not sizes or min(sizes[0], sizes[-1]) < 1:
        raise ValueError(
            f"n_components must be a positive integer, a range of them or 'auto', not {value!r}."
        )
    if (most := max(sizes[0], sizes[-1])) > MAX_COMPONENTS:
        raise ValueError(f"{most:,} components are over the limit of {MAX_COMPONENTS:,}.")
    return tuple(sorted(sizes))


def _start(
    arguments: dict[str, Any], sizes: tuple[int, ...], kind: CovarianceType, d: int
) -> Start:
    weights, means, precisions = (
        arguments[f"{name}_init"] for name in ("weights", "means", "precisions")
    )
    k, covariances = sizes[0], None
    if len(sizes) > 1 and any(each is not None for each in (weights, means, precisions)):
        raise ValueError("Starting parameters need a fixed n_components, not a range.")
    if precisions is not None:
        precisions = checked_covariances(precisions, "precisions_init", kind, k, d)
        covariances = 1 / precisions if kind.diagonal else _inverse(precisions)
    return Start(
        None if weights is None else checked_weights(weights, "weights_init", k),
        None if means is None else checked_array(means, "means_init", (k, d)),
        covariances,
    )


def _inverse(precisions: Any) -> Any:
    factors = np.linalg.inv(np.linalg.cholesky(precisions))
    return factors.transpose(0, 2, 1) @ factors


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def _choice(arguments: dict[str, Any], name: str, options: Collection[Any]) -> Any:
    if not np.isscalar(arguments[name]) or arguments[name] not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {arguments[name]!r}.")
    return arguments[name]


def _whole(arguments: dict[str, Any], name: str, least: int) -> int:
    value = arguments[name]
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def _real(arguments: dict[str, Any], name: str, may_be_zero: bool = False) -> float:
    value = arguments[name]
    if not isinstance(value, Real) or not (
        0 < float(value) < math.inf or (may_be_zero and value == 0)
    ):
        raise ValueError(
            f"{name} must be a {'non-negative' if may_be_zero else 'positive'} number, "
            f"not {value!r}."
        )
    return float(value)
