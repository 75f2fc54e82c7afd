"""The four covariance types, as constraints on one covariance a component."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array


@dataclass(frozen=True)
class CovarianceType:
    """Internally every type holds (K, D, D) matrices or, if ``diagonal``, (K, D) variances."""

    name: str
    diagonal: bool = False
    tied: bool = False
    spherical: bool = False

    def public_shape(self, k: int, d: int) -> tuple[int, ...]:
        """The shape that scikit-learn gives covariances of this type."""
        features = () if self.spherical else (d,) if self.diagonal else (d, d)
        return features if self.tied else (k, *features)

    def compact(self, covariances: Array) -> Array:
        """From the internal shape to the public one."""
        if self.tied:
            return covariances[0]
        return covariances[:, 0] if self.spherical else covariances

    def expand(self, covariances: Array, k: int, d: int) -> Array:
        """From the public shape to the internal one."""
        if self.tied:
            return np.repeat(covariances[None], k, axis=0)
        return np.repeat(covariances[:, None], d, axis=1) if self.spherical else covariances

    def n_parameters(self, k: int, d: int) -> int:
        """The free parameters of a whole mixture."""
        each = 1 if self.spherical else d if self.diagonal else d * (d + 1) // 2
        return (k - 1) + k * d + each * (1 if self.tied else k)


FULL = CovarianceType("full")
TIED = CovarianceType("tied", tied=True)
DIAG = CovarianceType("diag", diagonal=True)
SPHERICAL = CovarianceType("spherical", diagonal=True, spherical=True)
COVARIANCE_TYPES = {kind.name: kind for kind in (FULL, TIED, DIAG, SPHERICAL)}


def covariance_type_named(name: object) -> CovarianceType:
    """Look a type up by scikit-learn's name for it."""
    if not isinstance(name, str) or name not in COVARIANCE_TYPES:
        raise ValueError(f"covariance_type must be one of {list(COVARIANCE_TYPES)}, not {name!r}.")
    return COVARIANCE_TYPES[name]
