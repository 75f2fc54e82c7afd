"""Gaussian mixtures for weighted samples of any size.

The names in ``__all__``, and the modules ``streamgmm.plot`` and ``streamgmm.baselines``,
are the public interface. Every other module is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from streamgmm._version import __version__

if TYPE_CHECKING:
    from streamgmm.estimator import GaussianMixture
    from streamgmm.grouped import GroupedMixture
    from streamgmm.inputs.samples import open_samples
    from streamgmm.loading import load
    from streamgmm.mixture import Mixture, Statistics
    from streamgmm.monitor import Monitor

__all__ = [
    "GaussianMixture",
    "GroupedMixture",
    "Mixture",
    "Monitor",
    "Statistics",
    "__version__",
    "load",
    "open_samples",
]

# Imported on first use, so that ``streamgmm --help`` and workers do not wait for scikit-learn.
_MODULE_OF_NAME = {
    "GaussianMixture": "estimator",
    "GroupedMixture": "grouped",
    "load": "loading",
    "Mixture": "mixture",
    "Monitor": "monitor",
    "Statistics": "mixture",
    "open_samples": "inputs.samples",
}
_PUBLIC_MODULES = "plot", "baselines"


def __getattr__(name: str) -> Any:
    """Import a public name or module when it is first used."""
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f"streamgmm.{name}")
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module 'streamgmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamgmm.{_MODULE_OF_NAME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_MODULES]
