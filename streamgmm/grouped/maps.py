"""The results of many groups as maps: one array for each result, with the group as first axis."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.registry import FAMILIES
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.cell_grid import CellGrid
from streamgmm.grouped.outcomes import FAILURES, Failure, Group, Status

Maps = dict[str, Array]
COVARIANCE_TYPES = list(dict.fromkeys(FAMILIES.values()))  # a map holds indices of these


class MapForm(NamedTuple):
    """The dimensions, data type and empty value of one map."""

    dims: tuple[str, ...]  # the dimensions that follow those of the groups
    dtype: type
    fill: Any  # the value where there is no model, or no such component
    meanings: Sequence[str] = ()  # the name of each value, if the values are codes


VARIABLES = {
    "weights": MapForm(("component",), float, np.nan),
    "means": MapForm(("component", "feature"), float, np.nan),
    "covariances": MapForm(("component", "feature", "feature_2"), float, np.nan),
    "n_components": MapForm((), np.int16, 0),
    "covariance_type": MapForm((), np.int8, -1, [each.name for each in COVARIANCE_TYPES]),
    "log_likelihood": MapForm((), float, np.nan),
    "converged": MapForm((), bool, False),
    "status": MapForm((), np.int8, Status.NO_DATA, [each.name.lower() for each in Status]),
    "n_rows": MapForm((), np.int64, 0),
    "total_weight": MapForm((), float, np.nan),
    "n_effective": MapForm((), float, np.nan),
    "resolution": MapForm(("feature",), float, np.nan),
}


def free_name(name: str, others: Container[str] = ()) -> str:
    """Return a key column's name, with a prefix if a result or one of ``others`` has that name."""
    taken = *VARIABLES, "component", "feature", "feature_2", "weight", "reason", "n_unfitted"
    return f"key_{name}" if name in taken or name in others else name


def blank(count: int, k: int, d: int) -> Maps:
    """Return maps for ``count`` groups with no model, ``k`` components and ``d`` features."""
    sizes = {"component": k, "feature": d, "feature_2": d}
    return {
        name: np.full((count, *(sizes[dim] for dim in each.dims)), each.fill, each.dtype)
        for name, each in VARIABLES.items()
    }


def put(maps: Maps, i: int, group: Group) -> None:
    """Write a group's results at index ``i`` of the maps."""
    state, mixture, failure = group.state, group.mixture, group.failure
    maps["status"][i] = failure.status if failure else Status.FITTED
    if not (state and mixture):
        return
    summary, k = state.summary, len(mixture)
    maps["weights"][i, :k], maps["means"][i, :k] = mixture.weights, mixture.means
    maps["covariances"][i, :k] = matrices_of(mixture.covariances)
    values_by_map = {
        "n_components": k,
        "covariance_type": COVARIANCE_TYPES.index(mixture.family),
        "log_likelihood": summary.log_likelihood,
        "converged": isinstance(state, BatchState) and not summary.stopped_short,
        "n_rows": summary.tally.n_used,
        "total_weight": summary.tally.in_user_units(summary.tally.weight),
        "n_effective": summary.n_effective,
        "resolution": state.resolution,
    }
    for name, value in values_by_map.items():
        maps[name][i] = value


def mixture_at(maps: Maps, i: int) -> Gaussians | None:
    """Return the mixture of group ``i``, or None if that group has no model."""
    if not (k := maps["n_components"][i]):
        return None
    family, covariances = COVARIANCE_TYPES[maps["covariance_type"][i]], maps["covariances"][i, :k]
    covariances = variances_of(covariances) if family.diagonal else covariances
    return Gaussians(family, maps["weights"][i, :k], maps["means"][i, :k], covariances)


def outcome_at(maps: Maps, i: int) -> BatchState | Failure:
    """Rebuild the state of group ``i``, as far as the maps record it."""
    if (mixture := mixture_at(maps, i)) is None:
        return FAILURES[maps["status"][i]]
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
    """Return the maps without the components that no group has."""
    k = max(maps["n_components"].max(initial=0), 1)
    return {n: v[:, :k] if "component" in VARIABLES[n].dims else v for n, v in maps.items()}


def shaped(maps: Maps, shape: tuple[int, ...]) -> Maps:
    """Return views of the maps in which the first axis is unfolded to the ``shape`` of a grid."""
    return {name: each.reshape(shape + each.shape[1:]) for name, each in maps.items()}


def as_dataset(maps: dict[str, Any], grid: CellGrid, features: Sequence[str | int]) -> Any:
    """Return an xarray Dataset of ``maps`` that have the shape of the ``grid``."""
    import xarray as xr

    variables = {}
    for name, each in VARIABLES.items():
        flags = {
            "flag_values": list(range(len(each.meanings))),
            "flag_meanings": " ".join(each.meanings),
        }
        variables[name] = (*grid.dims, *each.dims), maps[name], flags if each.meanings else {}
    names = np.array(features, object if isinstance(features[0], str) else int)
    components = np.arange(maps["weights"].shape[-1])
    own = {"component": components, "feature": names, "feature_2": names}
    return xr.Dataset(variables, grid.coordinates.coords).assign_coords(own)


def as_frame(maps: Maps, keys: dict[str, Any], reasons: Array, labels: Sequence[Any]) -> Any:
    """Return a DataFrame with a row for each component, and one for each group with no model.

    ``keys`` has the key columns by name, ``reasons`` says why each group failed, and ``labels``
    names the features.
    """
    import pandas as pd

    counts = np.maximum(maps["n_components"], 1)
    group, k = np.nonzero(np.arange(maps["weights"].shape[1]) < counts[:, None])
    is_fitted = maps["n_components"][group] > 0
    means, sds = maps["means"][group, k], np.sqrt(variances_of(maps["covariances"][group, k]))
    columns = {
        "component": pd.arrays.IntegerArray(k, ~is_fitted),
        "weight": maps["weights"][group, k],
        **{f"mean_{label}": means[:, j] for j, label in enumerate(labels)},
        **{f"sd_{label}": sds[:, j] for j, label in enumerate(labels)},
        **{n: maps[n][group] for n in ("n_components", "log_likelihood", "converged", "n_rows")},
        "reason": reasons[group],
    }
    own = {free_name(n, columns): pd.Index(v).take(group) for n, v in keys.items()}
    return pd.DataFrame(own | columns)
