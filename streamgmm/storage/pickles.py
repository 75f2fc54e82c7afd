"""Builds and reads the documents in the pickles of ``Mixture`` and ``Statistics``."""

from __future__ import annotations

from streamgmm.core.data.validation import Tally
from streamgmm.core.model.family import Components
from streamgmm.core.model.statistics import Moments
from streamgmm.inputs.columns.selection import Reading
from streamgmm.storage import document, schema
from streamgmm.storage.document import decoded
from streamgmm.storage.migrations import Document

Features = tuple[str, ...] | None
Parts = tuple[Components, Features, Reading]  # These are the attributes of a ``Mixture``.

NAME = "The pickle"  # Error messages use this in place of a file name.


def mixture_document(mixture: Components, features: Features, reading: Reading) -> Document:
    entries = {
        "mixture": schema.COMPONENTS.encode(mixture),
        "features": schema.FEATURES.encode(features),
        "reading": dict(reading),
    }
    return document.wrap(document.MIXTURE, entries)


def statistics_document(mixture: Document, moments: Moments, tally: Tally) -> Document:
    """Return the document of a ``Statistics``, which extends the document of its mixture."""
    entries = {"moments": schema.STATISTICS.encode(moments), "tally": schema.TALLY.encode(tally)}
    return mixture | document.wrap(document.STATISTICS, entries)


def mixture_from(entries: Document) -> Parts:
    features = decoded(entries, "features", schema.FEATURES)
    return decoded(entries, "mixture", schema.COMPONENTS), features, entries.get("reading", {})


def statistics_from(entries: Document) -> tuple[Parts, Moments, Tally]:
    moments = decoded(entries, "moments", schema.STATISTICS)
    return mixture_from(entries), moments, decoded(entries, "tally", schema.TALLY)
