"""Turns a model into a document, and back. docs/model-file.md describes the format."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamgmm.batch.model_selection import ModelScore
from streamgmm.batch.summary import Summary
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_gaussians
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import gaussian_family
from streamgmm.core.model.uniform import Uniform
from streamgmm.online.stream import Snapshot
from streamgmm.storage import document, header, schema
from streamgmm.storage.codec import ARRAY, FLOAT, LIST, mapping, optional
from streamgmm.storage.document import decoded
from streamgmm.storage.migrations import Document


@dataclass(frozen=True, eq=False)
class Saved:
    """The content of a model file. For a stream, only other programs read ``mixture``.

    ``source`` says how the input was read, and how far the command has read it.
    """

    arguments: dict[str, Any]
    features: tuple[str, ...] | None
    mixture: Components | None
    summary: Summary | None
    stream: Snapshot | None = None
    source: dict[str, Any] | None = None


def to_document(saved: Saved) -> Document:
    return header.build(
        document.MODEL,
        features=saved.features,
        **parameter_entries(saved.mixture),
        arguments=saved.arguments,
        summary=optional(schema.SUMMARY).encode(saved.summary),
        source=saved.source,
        stream=optional(schema.SNAPSHOT).encode(saved.stream),
    )


def parameter_entries(mixture: Components | None) -> dict[str, Any]:
    """Return the parameters as lists in scikit-learn's shapes, which other programs may read."""
    if mixture is None:
        return dict.fromkeys(["covariance_type", "weights", "means", "covariances"])
    entries: dict[str, Any] = {
        "covariance_type": mixture.family.name,
        "weights": mixture.weights.tolist(),
        "means": mixture.means.tolist(),
        "covariances": mixture.family.compact(mixture.covariances).tolist(),
    }
    if mixture.parameters:
        entries["parameters"] = dict(mixture.parameters)
    if box := mixture.background:
        centre, widths = box.centre.tolist(), box.widths.tolist()
        entries["background"] = {"weight": box.weight, "centre": centre, "widths": widths}
    return entries


def _parameters(entries: Document) -> Components:
    weights, means, covariances = (
        decoded(entries, key, LIST) for key in ("weights", "means", "covariances")
    )
    family = decoded(entries, "covariance_type", schema.FAMILY)
    background = None
    if box := entries.get("background"):
        centre, widths = (np.array(decoded(box, key, LIST)) for key in ("centre", "widths"))
        background = Uniform.of(decoded(box, "weight", FLOAT), centre, widths)
    mixture = checked_gaussians(weights, means, covariances, gaussian_family(family), background)
    # The check averages each matrix with its transpose, which may move a last bit.
    as_saved = family.expand(np.array(covariances, float), *mixture.means.shape)
    further = mapping(ARRAY).decode(entries.get("parameters", {}), "parameters")
    parts = mixture.weights, mixture.means, as_saved, mixture.background, further
    return family.components(family, *parts)  # type: ignore[no-any-return]


def from_document(entries: Document) -> Saved:
    features, arguments, source = header.read(entries, "features", "arguments", "source")
    stream = decoded(entries, "stream", optional(schema.SNAPSHOT))
    has_parameters = stream is None or decoded(entries, "weights", optional(LIST))
    mixture = _parameters(entries) if has_parameters else None
    width = stream.settings.n_features if mixture is None else mixture.n_features
    if features is not None and len(features) != width:
        raise InputError(f"it names {len(features)} features but has {width}")
    if stream is not None:
        stream.check()
    summary = decoded(entries, "summary", optional(schema.SUMMARY) if stream else schema.SUMMARY)
    if summary and mixture:
        summary = replace(summary, scores=[_completed(row, mixture) for row in summary.scores])
    return Saved(arguments, features, mixture, summary, stream, source)


def _completed(row: ModelScore, mixture: Components) -> ModelScore:
    """Give a score that names no covariance type the type of the model."""
    if row.covariance_type:
        return row
    chosen_by = "clusters" if row.n_components == len(mixture) else None
    return replace(row, covariance_type=mixture.family.name, chosen_by=chosen_by)
