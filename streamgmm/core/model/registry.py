"""The component families, by the names that ``covariance_type`` accepts and that files hold."""

from __future__ import annotations

from importlib import import_module

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Family

# Each of these modules in this folder has a list of its ``FAMILIES``.
_MODULES = [
    "gaussians",
]
FAMILIES: dict[str, Family] = {
    family.name: family
    for module in _MODULES
    for family in import_module(f"{__package__}.{module}").FAMILIES
}


def family_named(name: object) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"covariance_type must be one of {list(FAMILIES)}, not {name!r}.")
    return FAMILIES[name]
