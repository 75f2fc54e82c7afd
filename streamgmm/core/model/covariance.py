"""The covariance types: scikit-learn's four, and the 14 families of Celeux and Govaert (1995)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError


@dataclass(frozen=True)
class CovarianceType:
    """The ``code`` is mclust's: volume, shape and orientation are Equal, Variable or Identity.

    Internally every type holds (K, D, D) matrices or, if ``diagonal``, (K, D) variances.
    """

    name: str = field(compare=False)
    code: str

    @cached_property
    def diagonal(self) -> bool:
        return self.code[2] == "I"

    @cached_property
    def spherical(self) -> bool:
        return self.code[1] == "I"

    @cached_property
    def tied(self) -> bool:
        return "V" not in self.code

    @cached_property
    def curved(self) -> bool:
        """Whether components share a part of their covariance, so that its M-step is no average."""
        return "V" in self.code and "E" in self.code

    @cached_property
    def untied(self) -> CovarianceType:
        """The type that lets each component have such a covariance of its own."""
        return SPHERICAL if self.spherical else DIAG if self.diagonal else FULL

    @cached_property
    def nearest(self) -> CovarianceType:
        """The narrowest of scikit-learn's types that contains this one."""
        return TIED if self == TIED else self.untied

    def public_shape(self, k: int, d: int) -> tuple[int, ...]:
        """The shape that scikit-learn gives covariances of the nearest type."""
        features = () if self.spherical else (d,) if self.diagonal else (d, d)
        return features if self == TIED else (k, *features)

    def compact(self, covariances: Array) -> Array:
        """From the internal shape to the public one."""
        if self == TIED:
            return covariances[0]
        return covariances[:, 0] if self.spherical else covariances

    def expand(self, covariances: Array, k: int, d: int) -> Array:
        """From the public shape to the internal one."""
        if self == TIED:
            return np.repeat(covariances[None], k, axis=0)
        return np.repeat(covariances[:, None], d, axis=1) if self.spherical else covariances

    def n_parameters(self, k: int, d: int) -> int:
        """The free parameters of a whole mixture."""
        volumes, shapes, orientations = ({"I": 0, "E": 1, "V": k}[each] for each in self.code)
        return (k - 1) + k * d + volumes + shapes * (d - 1) + orientations * (d * (d - 1) // 2)


FULL = CovarianceType("full", "VVV")
TIED = CovarianceType("tied", "EEE")
DIAG = CovarianceType("diag", "VVI")
SPHERICAL = CovarianceType("spherical", "VII")
COVARIANCE_TYPES = {family.name: family for family in (FULL, TIED, DIAG, SPHERICAL)}
# Maps save an index into the distinct ones, so they keep their order.
_CODES = "VVV EEE VVI VII VEV EEV EVV VVE VEE EVE VEI EVI EEI EII"
MCLUST_TYPES = {code: CovarianceType(code, code) for code in _CODES.split()}
BY_NAME = COVARIANCE_TYPES | MCLUST_TYPES


def covariance_type_named(name: object) -> CovarianceType:
    """Look a type up by scikit-learn's name for it, or by mclust's."""
    if not isinstance(name, str) or name not in BY_NAME:
        raise InputError(f"covariance_type must be one of {list(BY_NAME)}, not {name!r}.")
    return BY_NAME[name]
