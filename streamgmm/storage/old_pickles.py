"""Reads the oldest pickles, which hold the attributes of the classes and not a document.

Those attributes are the entries of a version 1 document, so such a pickle is turned into one.
Only the attributes of the objects inside it are read, so it does not matter which class they get.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from streamgmm.batch.model_selection import ModelScore
from streamgmm.core.model.family import Family
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.registry import family_named
from streamgmm.online.learning import RowScores
from streamgmm.storage import document, schema
from streamgmm.storage.migrations import Document
from streamgmm.storage.model import parameter_entries

# The classes that those pickles name, and that have since been moved, renamed or removed.
_MOVED = {
    "streamgmm.batch.contest.Score": ModelScore,
    "streamgmm.core.covariance.CovarianceType": Family,
    "streamgmm.core.gaussians.Gaussians": SimpleNamespace,
    "streamgmm.core.marginal.Patterns": SimpleNamespace,
    "streamgmm.core.moments.Moments": SimpleNamespace,
    "streamgmm.core.rows.Rows": SimpleNamespace,
    "streamgmm.core.screening.Tally": SimpleNamespace,
    "streamgmm.online.feeding.Scores": RowScores,
    "streamgmm.online.memory.Rules": SimpleNamespace,
    "streamgmm.search.sampling.Picked": SimpleNamespace,
    "streamgmm.search.sampling.Top": SimpleNamespace,
}
_ESTIMATOR_STATE = "_result", "_stream", "_features", "_source", "_sample", "_validated"


def _restore_old_names() -> None:
    """Make the old class names importable, so that pickle can find them.

    This runs early enough: pickle first imports the outermost class, which imports this module.
    """
    for old_name, moved in _MOVED.items():
        module_name, _, name = old_name.rpartition(".")
        try:
            module = importlib.import_module(module_name)
        except ModuleNotFoundError:
            module = sys.modules[module_name] = ModuleType(module_name)
        setattr(module, name, moved)


_restore_old_names()


def model_document(attributes: dict[str, Any]) -> Document | None:
    """Remove the state from an old estimator's ``attributes``, and return it as a document.

    Return None if the estimator was not fitted.
    """
    result, stream, features, source, *_ = (attributes.pop(key, None) for key in _ESTIMATOR_STATE)
    if result is None and stream is None:
        return None
    mixture, summary = result or (None, None)
    if mixture is not None:
        parts = mixture.weights, mixture.means, mixture.covariances
        mixture = Gaussians(family_named(mixture.kind.name), *parts)
    entries = {"features": features, "summary": summary, "source": source, "arguments": {}}
    entries |= parameter_entries(mixture) | {
        "stream": stream and _snapshot(_objects_as_dicts(stream))
    }
    return _version_1(document.MODEL, entries)


def mixture_document(slots: dict[str, Any]) -> Document:
    """Return the document of an old ``Mixture``, whose attributes are ``slots``."""
    entries = {"mixture": slots["_gaussians"], "features": slots["_features"]}
    return _version_1(document.MIXTURE, entries)


def statistics_document(slots: dict[str, Any]) -> Document:
    """Return the document of an old ``Statistics``. Pickle has already restored its ``Mixture``."""
    mixture = slots["_mixture"]
    entries = {
        "mixture": schema.COMPONENTS.encode(mixture._components),
        "features": mixture.features,
    }
    return _version_1(
        document.STATISTICS, entries | {"moments": slots["_moments"], "tally": slots["_tally"]}
    )


def _snapshot(stream: dict[str, Any]) -> dict[str, Any]:
    """Turn the attributes of an old stream into the entry "stream" of a document."""
    count = stream["_count"]
    return stream["_base"] | {
        "rules": stream["rules"],
        "pending_locations": stream["_locations"][:count],
        "pending_weights": stream["_weights"][:count],
        "n_rows": stream["_n_rows"],
    }


def _version_1(its_format: str, entries: dict[str, Any]) -> Document:
    """Return a document of format version 1 that has these entries."""
    return {"format": its_format, "version": 1, **_objects_as_dicts(entries)}


def _objects_as_dicts(value: Any) -> Any:
    """Return a value with each object in it replaced by a dict of its attributes."""
    if isinstance(value, Family):
        return value.name
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_objects_as_dicts(each) for each in value]
    if isinstance(value, dict):
        return {key: _objects_as_dicts(each) for key, each in value.items()}
    is_record = hasattr(value, "__dict__") and not isinstance(value, np.ndarray)
    return _objects_as_dicts(vars(value)) if is_record else value
