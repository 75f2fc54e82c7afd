"""Checks the argument ``fixed``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Family
from streamgmm.core.mstep.constraints import Fixed
from streamgmm.search.starts import Start

_STARTS = {"weights": "weights_init", "means": "means_init", "covariances": "precisions_init"}


def checked_fixed(asked: Any, start: Start, family: Family) -> Fixed | None:
    """Check ``asked``, the argument ``fixed``. Return the fixed parameters, or None."""
    if not isinstance(asked, Mapping) or not set(asked) <= set(_STARTS):
        raise InputError(
            f"fixed must map some of {list(_STARTS)} to components or 'all', not {asked!r}."
        )
    values = start.weights, start.means, start.covariances
    k = max((len(each) for each in values if each is not None), default=0)
    marks = np.zeros((k, 3), bool)
    for j, (name, argument) in enumerate(_STARTS.items()):
        which = asked.get(name, [])
        try:
            indices = np.ravel(which)
        except ValueError:  # Its lists differ in length. It is refused below.
            indices = np.array([None])
        if len(indices) and values[j] is None:
            raise InputError(f"fixed holds {name} at their starting values. Give {argument}.")
        indices = np.arange(k) if isinstance(which, str) and which == "all" else indices
        if len(indices) and not (indices.dtype.kind in "iu" and set(indices) <= set(range(k))):
            raise InputError(
                f"fixed[{name!r}] must be 'all' or list some of 0 to {k - 1}, not {which!r}."
            )
        marks[indices.astype(int), j] = True
    weight_is_fixed, _, cov_is_fixed = marks.T
    if cov_is_fixed.any() and not cov_is_fixed.all() and family != family.untied:
        raise InputError(
            f"With covariance_type={family.name!r} the components share part of their covariances. "
            "So fixed can hold all of those, or none."
        )
    if start.weights is not None and not (start.weights[weight_is_fixed] > 0).all():
        raise InputError("A fixed weight must be positive.")
    fixed_covs = np.empty(0) if start.covariances is None else start.covariances[cov_is_fixed]
    if family.tied and np.diff(fixed_covs, axis=0).any():
        raise InputError(f"With covariance_type={family.name!r}, fixed covariances must be equal.")
    return Fixed(marks, values) if marks.any() else None
