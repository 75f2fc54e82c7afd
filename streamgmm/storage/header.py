"""The top-level entries that the files of models, grouped models and monitors have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.times import duration, is_duration
from streamgmm.storage import document, schema
from streamgmm.storage.codec import DICT, INT, Codec, checked, optional, sequence
from streamgmm.storage.migrations import Document

_NOT_SAVED = "callback", "checkpoint"  # These arguments apply to one run only.


def build(its_format: str, **entries: Any) -> Document:
    """Return a document. The common entries are encoded here, and the others are taken as given."""
    common = {key: _CODECS[key].encode(entries[key]) for key in entries.keys() & _CODECS}
    return document.wrap(its_format, entries | common)


def read(entries: Document, *keys: str) -> list[Any]:
    """Return the decoded values of the common entries ``keys``."""
    return [document.decoded(entries, key, _CODECS[key]) for key in keys]


def _encode_argument(name: str, value: Any) -> Any:
    """Return an argument of an estimator in a form for JSON. A random generator becomes None."""
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        return {
            key: _encode_argument(name, list(v) if isinstance(v, range) else v)
            for key, v in value.items()
        }
    if is_duration(value) and not isinstance(value, str):
        return f"{duration(value, 'A duration')!r}s"
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    try:
        return value if value is None or isinstance(value, str) else np.asarray(value).tolist()
    except ValueError:
        raise InputError(f"The argument {name} has rows that differ in length.") from None


def _encode_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _encode_argument(name, given[name]) for name in given if name not in _NOT_SAVED}


def _decode_arguments(saved: Any, where: str) -> dict[str, Any]:
    """Return the saved arguments. Only a ``range`` is turned back into its original type."""
    return {
        name: range(*value["range"]) if isinstance(value, dict) and "range" in value else value
        for name, value in checked(saved, dict, where).items()
    }


_ARGUMENTS = Codec(_encode_arguments, _decode_arguments)
_COLUMN = Codec(lambda column: column, lambda value, where: checked(value, str | int, where))
_CODECS = {
    "by": sequence(_COLUMN, tuple),
    "features": schema.FEATURES,
    "n_features": optional(INT),
    "arguments": _ARGUMENTS,
    "settings": _ARGUMENTS,
    "max_groups": INT,
    "n_rows": INT,
    "n_passes": INT,
    "source": optional(DICT),
}
