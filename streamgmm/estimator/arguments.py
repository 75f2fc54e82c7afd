"""Turns the estimator's arguments into validated settings."""

from __future__ import annotations

import contextlib
import math
import operator
import os
import re
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes
from sklearn.utils import check_random_state

from streamgmm.batch.settings import FitSettings
from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_COMPONENTS, MAX_MAGNITUDE
from streamgmm.core.model.checks import (
    check_model_size,
    checked_array,
    checked_covariances,
    checked_policy,
    checked_ridge,
    checked_weights,
)
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import COVARIANCE_TYPES, MCLUST_TYPES, require_gaussians
from streamgmm.core.model.registry import FAMILIES
from streamgmm.core.mstep.constraints import Fixed
from streamgmm.estimator.fixed import checked_fixed
from streamgmm.inputs.columns.times import duration, is_duration
from streamgmm.online.settings import StreamSettings
from streamgmm.search.criteria import CRITERIA
from streamgmm.search.starts import METHODS, Start

AUTO_RANGE = range(1, 65)  # n_components="auto" chooses among these.
# A stream's settings come from these arguments.
STREAM_ARGUMENTS = (
    "n_components", "covariance_type", "reg_covar", "resolution", "half_life", "update_every",
    "missing", "prior", "background", "fixed",
)  # fmt: skip
stream_arguments = operator.itemgetter(*STREAM_ARGUMENTS)


def are_unchanged(arguments: tuple[Any, ...], before: tuple[Any, ...]) -> bool:
    """Compare the arguments by identity, which is quick and also works for arrays."""
    return len(arguments) == len(before) and all(map(operator.is_, arguments, before))


def batch_settings(
    arguments: dict[str, Any],
    n_features: int,
    warm: Components | None,
    auxiliary: Auxiliary = NO_AUXILIARY,
) -> FitSettings:
    """Return a fit's checked settings. ``warm`` is the starting mixture under ``warm_start``."""
    sizes, families = _sizes(arguments["n_components"]), _families(arguments["covariance_type"])
    if n_features == 1 and families == tuple(MCLUST_TYPES.values()):
        families = families[:2]  # With one feature, only two of them differ.
    most = sizes[0 if arguments["n_components"] == "auto" else -1]
    for family in families:
        check_model_size(most, n_features, family)
    if warm is not None:
        _check_continues(warm, sizes, families, "warm_start")
        sizes, families = (len(warm),), (warm.family,)
        start = Start(warm.weights, warm.means, warm.covariances)
    else:
        start = _start(arguments, sizes, families, n_features)
    if not (arguments["callback"] is None or callable(arguments["callback"])):
        raise InputError("callback must be a function of one event, or None.")
    if not isinstance(arguments["checkpoint"], str | os.PathLike | None):
        raise InputError("checkpoint must be a path, or None.")
    whole(arguments, "verbose_interval", 1)
    _choice(arguments, "warm_start", (True, False))
    if not isinstance(arguments["verbose"], bool | np.bool_):
        whole(arguments, "verbose", 0)
    _stream_options(arguments)  # fit does not use them, but it refuses bad values.
    checked_output(arguments["output"])
    return FitSettings(
        sizes,
        families,
        criterion=_choice(arguments, "criterion", CRITERIA),
        resolution=_resolution(arguments["resolution"], n_features),
        algorithm=_choice(arguments, "algorithm", ("auto", "em")),
        tol=_positive_number(arguments, "tol", may_be_zero=True),
        ridge=checked_ridge(arguments["reg_covar"]),
        max_iter=whole(arguments, "max_iter", 0),
        n_init=whole(arguments, "n_init", 1),
        init_params=_choice(arguments, "init_params", METHODS),
        start=start,
        missing=checked_policy(arguments["missing"]),
        n_effective=effective_size(arguments),
        seed=_seed(arguments["random_state"]),
        sample_memory=size_in_bytes(arguments, "sample_memory"),
        prior=0.0
        if arguments["prior"] is None
        else _positive_number(arguments, "prior", may_be_zero=True),
        background=bool(_choice(arguments, "background", (True, False))),
        fixed=fixed_of(arguments, n_features),
        auxiliary=auxiliary,
    )


def fixed_of(arguments: dict[str, Any], n_features: int) -> Fixed | None:
    """Check the argument ``fixed``, and return which parameters keep their starting values."""
    if arguments["fixed"] is None:
        return None
    sizes, families = _sizes(arguments["n_components"]), _families(arguments["covariance_type"])
    start = _start(arguments, sizes, families, n_features)
    return checked_fixed(arguments["fixed"], start, families[0])


def check_streams(arguments: dict[str, Any], auxiliary: Auxiliary = NO_AUXILIARY) -> None:
    """Refuse the options that ``fit`` supports and a stream does not."""
    asked = [name for name in ("prior", "background", "fixed") if arguments[name]]
    if auxiliary.has_labels:
        asked.append("labels")
    if asked:
        raise InputError(f"A stream does not support {asked[0]}. Use fit, or leave it out.")


def check_gaussian(arguments: dict[str, Any], what: str) -> None:
    """Raise an error that names the operation ``what``, unless all families are Gaussian."""
    for family in _families(arguments["covariance_type"]):
        require_gaussians(family, what)


def stream_settings(
    arguments: dict[str, Any], n_features: int, ongoing: StreamSettings | Components | None
) -> tuple[StreamSettings, Start]:
    """Check the arguments, and return a stream's settings and starting parameters.

    ``ongoing`` is the settings of the stream, or the mixture of the batch fit, that it continues.
    """
    sizes, families = _sizes(arguments["n_components"]), _families(arguments["covariance_type"])
    checked_policy(arguments["missing"])
    if isinstance(ongoing, Components) and ongoing.background:
        arguments = arguments | {"background": True}
    check_streams(arguments)
    start = Start()
    if ongoing is not None:
        k, family = _check_continues(ongoing, sizes, families, "partial_fit"), ongoing.family
    elif len(sizes) > 1 or len(families) > 1:
        name = "n_components" if len(sizes) > 1 else "covariance_type"
        raise InputError(
            f"A stream needs a fixed {name}. Choose it with fit, and go on from there."
        )
    else:
        k, family, start = sizes[0], families[0], _start(arguments, sizes, families, n_features)
    check_model_size(k, n_features, family)
    if arguments["missing"] == "marginalize":  # Refuse now, or every later update would fail.
        require_gaussians(family, "missing='marginalize'")
    if isinstance(ongoing, StreamSettings):
        seed = ongoing.seed
    elif arguments["random_state"] is None:
        seed = 0  # The model must depend on the stream alone.
    else:
        seed = _seed(arguments["random_state"])
    ridge = checked_ridge(arguments["reg_covar"])
    resolution = _resolution(arguments["resolution"], n_features)
    half_life, update_every = _stream_options(arguments)
    is_timed = is_duration(arguments["half_life"])
    settings = StreamSettings(
        k, n_features, family, ridge, half_life, update_every, seed, resolution, is_timed=is_timed
    )
    if isinstance(ongoing, StreamSettings):
        settings = replace(settings, most_rows=ongoing.most_rows, auxiliary=ongoing.auxiliary)
    return settings, start


def checked_output(output: Any) -> str:
    return str(_choice({"output": output}, "output", ("labelled", "array")))


def effective_size(arguments: dict[str, Any]) -> float | None:
    """Check and return the argument ``n_effective``, the sample size that BIC uses."""
    return None if arguments["n_effective"] is None else _positive_number(arguments, "n_effective")


def extent(arguments: dict[str, Any], name: str) -> float:
    """Check an argument that is a positive number or a duration. Return a duration in seconds."""
    value = arguments[name]
    return duration(value, name) if is_duration(value) else _positive_number(arguments, name)


def check_times(half_life: Any, has_times: bool) -> None:
    """Refuse a half-life that is a duration if rows have no times, or a weight if they have."""
    if half_life is None or is_duration(half_life) == has_times:
        return
    if has_times:
        raise InputError(
            f"A half_life of {half_life} is in units of weight, so the times would not count. "
            "Give a duration, such as '6h'."
        )
    duration(half_life, "half_life")  # If the duration itself is invalid, report that first.
    raise InputError(f"A half_life of {half_life} needs the time of each row: times (--time).")


def _stream_options(arguments: dict[str, Any]) -> tuple[float | None, int | None]:
    """Check and return ``half_life`` and ``update_every``. The latter is None for "auto"."""
    half_life = None if arguments["half_life"] is None else extent(arguments, "half_life")
    is_automatic = arguments["update_every"] in ("auto", None)
    return half_life, None if is_automatic else whole(arguments, "update_every", 1)


def _check_continues(
    model: StreamSettings | Components,
    sizes: Collection[int],
    families: Collection[Family],
    what: str,
) -> int:
    """Return the model's number of components. Refuse arguments that change it or the family.

    ``what`` names the operation in the error message.
    """
    k = model.n_components if isinstance(model, StreamSettings) else len(model)
    if k not in sizes or model.family not in families:
        raise InputError(
            f"{what} cannot change n_components or covariance_type: the model has {k} "
            f"{model.family.name} components. Start a new one."
        )
    return k


def _sizes(value: Any) -> tuple[int, ...]:
    """Check ``n_components``, and return the numbers of components to try, smallest first."""
    sizes = AUTO_RANGE if isinstance(value, str) and value == "auto" else value
    if isinstance(value, Integral) and not isinstance(value, bool):
        sizes = range(int(value), int(value) + 1)
    if not isinstance(sizes, range) or not sizes or min(sizes[0], sizes[-1]) < 1:
        raise InputError(
            f"n_components must be a positive integer, a range of them or 'auto', not {value!r}."
        )
    if (most := max(sizes[0], sizes[-1])) > MAX_COMPONENTS:
        raise InputError(f"{most:,} components are over the limit of {MAX_COMPONENTS:,}.")
    return tuple(sorted(sizes))


def _families(value: Any) -> tuple[Family, ...]:
    """Check ``covariance_type``, and return the families to try, once each and in a fixed order."""
    shorthands = {"auto": list(COVARIANCE_TYPES), "all": list(MCLUST_TYPES)}
    names = shorthands.get(value, value) if isinstance(value, str) else value
    names = list(names) if isinstance(names, list | tuple | np.ndarray) else [names]
    if not names or not all(isinstance(name, str) and name in FAMILIES for name in names):
        raise InputError(
            f"covariance_type must be one of {list(COVARIANCE_TYPES)}, one of mclust's codes "
            f"({', '.join(sorted(MCLUST_TYPES))}), a list of them, 'auto' or 'all', not {value!r}."
        )
    return tuple(dict.fromkeys(family for name, family in FAMILIES.items() if name in names))


def _resolution(value: Any, d: int) -> Array | None:
    """Check ``resolution``. Return a step for each of the ``d`` features, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    steps = checked_array(value, "resolution")
    if steps.shape not in ((), (d,)) or not ((steps >= 0) & (steps <= MAX_MAGNITUDE)).all():
        raise InputError(
            f"resolution must be 'auto', a step of at least 0, or one for each feature "
            f"({d} in all), not {value!r}."
        )
    return np.full(d, steps)


def _start(
    arguments: dict[str, Any], sizes: tuple[int, ...], families: tuple[Family, ...], d: int
) -> Start:
    """Check ``weights_init``, ``means_init`` and ``precisions_init``, for ``d`` features."""
    weights, means, precisions = (
        arguments[f"{name}_init"] for name in ("weights", "means", "precisions")
    )
    k, family, covariances = sizes[0], families[0], None
    if len(sizes) > 1 and any(each is not None for each in (weights, means, precisions)):
        raise InputError("Starting parameters need a fixed n_components, not a range.")
    if precisions is not None:
        if len(families) > 1:
            raise InputError("precisions_init needs a fixed covariance_type.")
        precisions = checked_covariances(precisions, "precisions_init", family, k, d)
        covariances = 1 / precisions if family.diagonal else _inverse(precisions)
    if weights is not None:
        weights = checked_weights(weights, "weights_init", k, arguments["background"])
    if means is not None:
        means = checked_array(means, "means_init", (k, d))
    return Start(weights, means, covariances)


def _inverse(precisions: Any) -> Any:
    """Invert each precision matrix through its Cholesky factor."""
    factors = np.linalg.inv(np.linalg.cholesky(precisions))
    return factors.transpose(0, 2, 1) @ factors


def _seed(random_state: Any) -> int:
    """Draw an integer seed from ``random_state``."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise InputError(f"random_state is not valid: {error}") from None


def _choice(arguments: dict[str, Any], name: str, options: Collection[Any]) -> Any:
    """Return the argument ``name``, which must be one of the ``options``."""
    if not np.isscalar(arguments[name]) or arguments[name] not in options:
        raise InputError(f"{name} must be one of {list(options)}, not {arguments[name]!r}.")
    return arguments[name]


def whole(arguments: dict[str, Any], name: str, least: int) -> int:
    """Return the argument ``name``, which must be an integer of at least ``least``."""
    value = arguments[name]
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def size_in_bytes(arguments: dict[str, Any], name: str) -> int:
    """Return the argument ``name``, which is a number or text such as "2GB", as bytes."""
    value = size = arguments[name]
    if isinstance(value, str) and re.match(r"\s*[\d.]", value):  # dask would read "MB" as 1 MB.
        with contextlib.suppress(ValueError, OverflowError):
            size = parse_bytes(value)
    if not isinstance(size, Real) or isinstance(size, bool) or size < 0 or not size < 1e30:
        raise InputError(
            f"{name} must be a size such as '2GB', or a number of bytes, not {value!r}."
        )
    return int(float(size))


def _positive_number(arguments: dict[str, Any], name: str, may_be_zero: bool = False) -> float:
    value = arguments[name]
    if isinstance(value, Real) and (0 < float(value) < math.inf or (may_be_zero and value == 0)):
        return float(value)
    sign = "non-negative" if may_be_zero else "positive"
    raise InputError(f"{name} must be a {sign} number, not {value!r}.")
