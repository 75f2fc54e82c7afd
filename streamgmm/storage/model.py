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
    """The content of a model file. ``arguments`` are those of the estimator's constructor.

    A stream is restored from ``stream`` alone. Its ``mixture`` is saved too, so that other software
    can read the model from the file. ``source`` holds the options with which the input was read,
    and the position that ``streamgmm stream`` has reached in it.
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
    """Return the entries that describe a mixture, in a form that other software can read.

    Weights, means and covariances are lists in scikit-learn's shapes. The entry "parameters" is
    only for the additional arrays that a family other than the Gaussian may have.
    """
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
    if background := mixture.background:
        centre, widths = background.centre.tolist(), background.widths.tolist()
        entries["background"] = {"weight": background.weight, "centre": centre, "widths": widths}
    return entries


def _mixture_from(entries: Document) -> Components:
    """Check the entries that ``parameter_entries`` wrote, and return their mixture."""
    weights, means, covariances = (
        decoded(entries, key, LIST) for key in ("weights", "means", "covariances")
    )
    family = decoded(entries, "covariance_type", schema.FAMILY)
    background = None
    if saved_background := entries.get("background"):
        centre, widths = (
            np.array(decoded(saved_background, key, LIST)) for key in ("centre", "widths")
        )
        background = Uniform.of(decoded(saved_background, "weight", FLOAT), centre, widths)
    # Every family has weights, means and covariances, so the checks for Gaussians suit them all.
    mixture = checked_gaussians(weights, means, covariances, gaussian_family(family), background)
    # The check makes each matrix symmetric, which may round it. So use the exact saved values.
    as_saved = family.expand(np.array(covariances, float), *mixture.means.shape)
    family_parameters = mapping(ARRAY).decode(entries.get("parameters", {}), "parameters")
    parts = mixture.weights, mixture.means, as_saved, mixture.background, family_parameters
    return family.components(family, *parts)  # type: ignore[no-any-return]


def from_document(entries: Document) -> Saved:
    """Decode a model's document, and check that its entries agree with each other."""
    features, arguments, source = header.read(entries, "features", "arguments", "source")
    stream = decoded(entries, "stream", optional(schema.SNAPSHOT))
    # A stream has no saved mixture in a pickle, or if it has fewer distinct rows than components.
    has_mixture = stream is None or decoded(entries, "weights", optional(LIST))
    mixture = _mixture_from(entries) if has_mixture else None
    n_features = stream.settings.n_features if mixture is None else mixture.n_features
    if features is not None and len(features) != n_features:
        raise InputError(f"it names {len(features)} features but has {n_features}")
    if stream is not None:
        stream.check()
    summary = decoded(entries, "summary", optional(schema.SUMMARY) if stream else schema.SUMMARY)
    if summary and mixture:
        summary = replace(
            summary, scores=[_with_missing_entries(score, mixture) for score in summary.scores]
        )
    return Saved(arguments, features, mixture, summary, stream, source)


def _with_missing_entries(score: ModelScore, mixture: Components) -> ModelScore:
    """Fill in ``covariance_type`` and ``chosen_by``, which the scores in older files lack.

    Those fits compared only numbers of components, so every score has the mixture's type. The score
    of the saved mixture is marked as chosen by "clusters", the default value of ``criterion``.
    """
    if score.covariance_type:
        return score
    chosen_by = "clusters" if score.n_components == len(mixture) else None
    return replace(score, covariance_type=mixture.family.name, chosen_by=chosen_by)
