"""The results of many groups as arrays, with a line for each group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.covariance import BY_NAME
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.outcomes import Failure, Group, Status

Maps = dict[str, Array]
KINDS = list(dict.fromkeys(BY_NAME.values()))  # a map of covariance types holds indices of these


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: type
    fill: Any  # where there is no model, or no such component
    meanings: Sequence[str] = ()


VARIABLES = {
    "weights": Variable(("component",), float, np.nan),
    "means": Variable(("component", "feature"), float, np.nan),
    "covariances": Variable(("component", "feature", "feature_2"), float, np.nan),
    "n_components": Variable((), np.int16, 0),
    "covariance_type": Variable((), np.int8, -1, [family.name for family in KINDS]),
    "log_likelihood": Variable((), float, np.nan),
    "converged": Variable((), bool, False),
    "status": Variable((), np.int8, Status.NO_DATA, [each.name.lower() for each in Status]),
    "n_rows": Variable((), np.int64, 0),
    "total_weight": Variable((), float, np.nan),
    "n_effective": Variable((), float, np.nan),
    "resolution": Variable(("feature",), float, np.nan),
}


def free_name(name: str) -> str:
    """For a column of keys, beside the results."""
    taken = *VARIABLES, "component", "feature", "feature_2", "weight", "reason", "n_unfitted"
    return f"key_{name}" if name in taken else name


def blank(count: int, k: int, d: int) -> Maps:
    sizes = {"component": k, "feature": d, "feature_2": d}
    return {
        name: np.full((count, *(sizes[dim] for dim in each.dims)), each.fill, each.dtype)
        for name, each in VARIABLES.items()
    }


def put(maps: Maps, i: int, group: Group) -> None:
    state, mixture, failure = group.state, group.mixture, group.failure
    maps["status"][i] = failure.status if failure else Status.FITTED
    if not (state and mixture):
        return
    summary, k = state.summary, len(mixture)
    maps["weights"][i, :k], maps["means"][i, :k] = mixture.weights, mixture.means
    maps["covariances"][i, :k] = matrices_of(mixture.covariances)
    facts = {
        "n_components": k,
        "covariance_type": KINDS.index(mixture.family),
        "log_likelihood": summary.log_likelihood,
        "converged": isinstance(state, BatchState) and not summary.stopped_short,
        "n_rows": summary.tally.n_used,
        "total_weight": summary.tally.in_user_units(summary.tally.weight),
        "n_effective": summary.n_effective,
        "resolution": state.resolution,
    }
    for name, value in facts.items():
        maps[name][i] = value


def mixture_at(maps: Maps, i: int) -> Gaussians | None:
    if not (k := maps["n_components"][i]):
        return None
    family, covariances = KINDS[maps["covariance_type"][i]], maps["covariances"][i, :k]
    covariances = variances_of(covariances) if family.diagonal else covariances
    return Gaussians(family, maps["weights"][i, :k], maps["means"][i, :k], covariances)


def outcome_at(maps: Maps, i: int) -> BatchState | Failure:
    if (mixture := mixture_at(maps, i)) is None:
        return Failure.of(maps["status"][i])
    n, total, size = (maps[name][i].item() for name in ("n_rows", "total_weight", "n_effective"))
    weight, exponent = math.frexp(total if 0 < total < math.inf else n)
    summary = Summary(
        Tally(n, n, 0, weight, weight**2 / size, exponent=exponent, whole=total == size),
        float(maps["log_likelihood"][i]),
        size,
        n_iter=1,
        stopped_short=None if maps["converged"][i] else "it reached max_iter",
        resolution=maps["resolution"][i].tolist(),
    )
    return BatchState(mixture, summary, None)


def trimmed(maps: Maps) -> Maps:
    """Without the components that no group has."""
    k = max(maps["n_components"].max(initial=0), 1)
    return {n: v[:, :k] if "component" in VARIABLES[n].dims else v for n, v in maps.items()}


def as_dataset(
    maps: dict[str, Any], dims: Sequence[str], coordinates: Any, features: Sequence[str | int]
) -> Any:
    """Of ``maps`` that have the shape of the groups' grid."""
    import xarray as xr

    variables = {}
    for name, each in VARIABLES.items():
        flags = {
            "flag_values": list(range(len(each.meanings))),
            "flag_meanings": " ".join(each.meanings),
        }
        variables[name] = (*dims, *each.dims), maps[name], flags if each.meanings else {}
    names = np.array(features, object if isinstance(features[0], str) else int)
    components = np.arange(maps["weights"].shape[-1])
    own = {"component": components, "feature": names, "feature_2": names}
    return xr.Dataset(variables, coordinates).assign_coords(own)


def as_frame(
    maps: Maps, keys: dict[str, Any], reasons: Sequence[str | None], labels: Sequence[str]
) -> Any:
    """A row for each component of each group, and one for a group that has none."""
    import pandas as pd

    counts = np.maximum(maps["n_components"], 1)
    owner, k = np.nonzero(np.arange(maps["weights"].shape[1]) < counts[:, None])
    is_fitted = maps["n_components"][owner] > 0
    means, sds = maps["means"][owner, k], np.sqrt(variances_of(maps["covariances"][owner, k]))
    columns = {
        "component": pd.arrays.IntegerArray(k, ~is_fitted),
        "weight": maps["weights"][owner, k],
        **{f"mean_{label}": means[:, j] for j, label in enumerate(labels)},
        **{f"sd_{label}": sds[:, j] for j, label in enumerate(labels)},
        **{n: maps[n][owner] for n in ("n_components", "log_likelihood", "converged", "n_rows")},
        "reason": np.array(reasons, object)[owner],
    }
    own = {f"key_{n}" if n in columns else n: pd.Index(v).take(owner) for n, v in keys.items()}
    return pd.DataFrame(own | columns)
