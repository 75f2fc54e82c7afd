"""The model file. docs/model-file.md describes the format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamgmm.batch.summary import Summary
from streamgmm.core.covariance import covariance_type_named
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.validation import checked_gaussians
from streamgmm.inputs import files
from streamgmm.online.stream import Snapshot
from streamgmm.storage import document
from streamgmm.storage.codec import decode, encode, entry

_NOT_SAVED = "callback", "checkpoint"  # they belong to one run


@dataclass(frozen=True, eq=False)
class Saved:
    """``mixture`` is None for a stream in its warm-up; ``source`` is where
    ``streamgmm stream`` got to.
    """

    arguments: dict[str, Any]
    features: tuple[str, ...] | None
    mixture: Gaussians | None
    summary: Summary
    stream: Snapshot | None = None
    source: dict[str, Any] | None = None


def write(path: files.PathLike, saved: Saved) -> None:
    mixture = saved.mixture
    content = {
        "features": encode(saved.features),
        "covariance_type": mixture and mixture.kind.name,
        "weights": mixture and mixture.weights.tolist(),
        "means": mixture and mixture.means.tolist(),
        "covariances": mixture and mixture.kind.compact(mixture.covariances).tolist(),
        "arguments": {
            k: _encode_argument(v) for k, v in saved.arguments.items() if k not in _NOT_SAVED
        },
        "summary": encode(saved.summary),
        "source": saved.source,
        "stream": encode(saved.stream),
    }
    document.write(path, document.MODEL, content)


def read(path: files.PathLike) -> Saved:
    return document.read(path, document.MODEL, _build)


def _build(content: dict[str, Any]) -> Saved:
    def part(name: str, kind: Any) -> Any:
        return decode(kind, entry(content, name, "the file"), name)

    features, stream = part("features", tuple[str, ...] | None), part("stream", Snapshot | None)
    weights, means, covariances = [
        part(name, list | None) for name in ("weights", "means", "covariances")
    ]
    mixture = None
    if stream is None or weights is not None:
        mixture = checked_gaussians(
            weights, means, covariances, covariance_type_named(part("covariance_type", str))
        )
    width = stream.rules.n_features if mixture is None else mixture.n_features
    if features is not None and len(features) != width:
        raise ValueError(f"it names {len(features)} features but has {width}")
    if stream is not None:
        stream.check()
    arguments = {key: _decode_argument(value) for key, value in part("arguments", dict).items()}
    return Saved(
        arguments, features, mixture, part("summary", Summary), stream, part("source", dict | None)
    )


def _encode_argument(value: Any) -> Any:
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    return value if value is None or isinstance(value, str) else np.asarray(value).tolist()


def _decode_argument(value: Any) -> Any:
    return range(*value["range"]) if isinstance(value, dict) else value
