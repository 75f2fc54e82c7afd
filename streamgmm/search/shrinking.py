"""Noisy values as the starts see them: k-means knows no errors, and would follow the worst."""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows

_ROUNDS = 10  # each can discount another decade or so of errors


def shrunk(rows: Rows) -> Array:
    """Each value drawn toward its column's centre, as far as its error exceeds the column's spread.

    That centre and spread are those of the values that are good enough to show them.
    """
    is_seen = ~np.isnan(rows.locations)
    values, noise = np.where(is_seen, rows.locations, 0), rows.auxiliary.variances(rows.table)
    trust, tiny = is_seen.astype(float), np.finfo(float).tiny
    for _ in range(_ROUNDS):
        weights = rows.alpha[:, None] * trust**2
        weights /= np.maximum(weights.sum(axis=0), tiny)
        centre = (weights * values).sum(axis=0)
        spread = np.maximum((weights * (values - centre) ** 2).sum(axis=0), tiny)
        trust = is_seen * spread / (spread + noise)
        trust /= np.maximum(trust.max(axis=0), tiny)
    return np.where(is_seen, centre + trust * (values - centre), np.nan)
