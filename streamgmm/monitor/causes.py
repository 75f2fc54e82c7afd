"""Explains an abnormal row: which features are wrong, and what is expected from the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.model.algebra import Regression
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.monitor import rules
from streamgmm.monitor.baseline import AlarmLimits, Findings

_KINDS = {rules.OUTLIER: "outlier", rules.SHIFT: "shift", rules.STUCK: "stuck"}
_NORMAL_SHARE = 0.75  # Within this share of the limit, the remaining features count as normal.
_MAX_FEATURES_IN_MESSAGE = 3

Cause = list[dict[str, Any]]  # an entry for each wrong feature


class Evidence(NamedTuple):
    """What ``rules.judge`` found for some rows, with all that is needed to explain it."""

    found: Findings
    rows: Array
    limits: AlarmLimits
    names: Sequence[str]
    differenced: Array  # marks the features that are judged by their change
    window: int  # the number of rows whose mean is judged

    def plainly_wrong(self, rows: Array) -> Array:
        """Mark the features that are stuck, or alone make an outlier. ``rows`` are indices."""
        mixture, kinds = self.limits.mixture, self.found.kinds[rows, None]
        squares = (self.found.points[rows, None] - mixture.means) ** 2
        nearest = (squares / variances_of(mixture.covariances)).min(axis=1)
        is_far = nearest > self.limits.columns[rules.ROW_LIMIT, -1] ** 2
        is_stuck = (self.found.off[rows] > 0) & (kinds != rules.SHIFT)
        return np.asarray(is_stuck | (is_far & (kinds == rules.OUTLIER)))

    def explain(self, i: int, features: list[int] | None = None) -> tuple[str, Cause, str]:
        """Return the kind of fault, its cause, and a message, for abnormal row ``i``.

        The cause is about these ``features``. If none are given, the wrong ones are found.
        """
        is_stuck = features and self.found.off[i, features].all()
        kind = rules.STUCK if is_stuck else int(self.found.kinds[i])
        cause = self._cause(i, kind, features)
        parts = [_phrase(each, kind, self.window) for each in cause[:_MAX_FEATURES_IN_MESSAGE]]
        if len(cause) > _MAX_FEATURES_IN_MESSAGE:
            parts.append(f"and {len(cause) - _MAX_FEATURES_IN_MESSAGE} more")
        return _KINDS[kind], cause, "; ".join(parts)

    def _cause(self, i: int, kind: int, features: list[int] | None) -> Cause:
        """Describe each wrong feature of row ``i``, the worst first."""
        point, off = self.found.points[i], features or np.flatnonzero(self.found.off[i]).tolist()
        if kind == rules.STUCK:
            return [{"feature": self.names[j], "value": number(self.rows[i, j])} for j in off]
        if kind == rules.OUTLIER and not features:
            off = _culprits(point, self.limits)
        expected, sds = _given_the_others(point, off, self.limits.mixture)
        cause = [
            {
                "feature": self.names[j],
                "of": "change" if self.differenced[j] else "value",
                "value": float(point[j]),
                "expected": float(mean),
                "sd": float(sd),
            }
            for j, mean, sd in zip(off, expected, sds, strict=True)
        ]
        return sorted(cause, key=lambda each: -abs(each["value"] - each["expected"]) / each["sd"])


def number(value: float) -> float | None:
    """Return a value as JSON can hold it: NaN becomes None."""
    return None if math.isnan(value) else float(value)


def _phrase(each: dict[str, Any], kind: int, window: int) -> str:
    """Return the words for one entry of a cause, such as "flow is 31.2, expected 36.1"."""
    name, value = each["feature"], each["value"]
    if kind == rules.STUCK:
        return f"{name} has stopped reporting" if value is None else f"{name} is stuck at {value:g}"
    place = math.floor(math.log10(each["sd"])) - 1  # Round to the second digit of the sd.
    # Adding 0 turns -0.0 into 0.0.
    value, expected = (f"{round(each[key], -place) + 0:.12g}" for key in ("value", "expected"))
    if each["of"] == "change":
        verb = f"changes by {value} a row"
    else:
        verb = f"averages {value}" if kind == rules.SHIFT else f"is {value}"
    span = f" over {window} rows" if kind == rules.SHIFT else ""
    return f"{name} {verb}{span}, expected {expected}"


def _culprits(point: Array, limits: AlarmLimits) -> list[int]:
    """Return the features to blame: remove the worst, one by one, until the rest are normal."""
    given, culprits = np.flatnonzero(~np.isnan(point)).tolist(), list[int]()
    while given:
        known = limits.mixture.marginal(np.array(given))
        squares, factors = known.distances(point[given]), known.factors
        allowed = (_NORMAL_SHARE * limits.columns[rules.ROW_LIMIT, len(given) - 1]) ** 2
        if culprits and squares.min() < allowed:
            break
        precisions = factors.swapaxes(1, 2) @ factors
        pulls = (precisions @ (point[given] - known.means)[:, :, None])[:, :, 0]
        gains = pulls**2 / variances_of(precisions)
        culprits.append(given.pop(int((squares[:, None] - gains).min(axis=0).argmin())))
    return culprits


def _given_the_others(point: Array, off: list[int], mixture: Gaussians) -> tuple[Array, Array]:
    """Return the means and sds of the features ``off``, given the other features.

    They come from the component that is nearest in the other features. If there are no others,
    they come from the one that is nearest in the features ``off``.
    """
    given = np.setdiff1d(np.flatnonzero(~np.isnan(point)), off)
    by = given if len(given) else np.array(off)
    k = mixture.marginal(by).distances(point[by]).argmin()
    regression = Regression.of(mixture, given, np.array(off, int))
    shifts = regression.shifts(point[given] - mixture.means[:, given])
    return mixture.means[k, off] + shifts[k], np.sqrt(regression.residual[k].diagonal())
