"""``--plot``. matplotlib is loaded only when a picture is drawn."""

from __future__ import annotations

import os
from typing import Any

from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.inputs import files
from streamgmm.inputs.samples import Samples

_FORMATS = "png", "pdf", "svg", "jpg", "jpeg"


def check(path: str | None, features: list[str] | None = None) -> None:
    """Before the work that the picture is to show."""
    if not path:
        if features:
            raise ValueError("--plot-features is for --plot.")
        return
    files.check_writable(path)
    if _format_of(path) not in _FORMATS:
        raise ValueError(
            f"Cannot tell a picture format from {path}. End it with .png, .pdf or .svg."
        )


def _format_of(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def save_overview(
    path: str,
    model: GaussianMixture | GroupedMixture,
    features: list[str] | None,
    samples: Samples | None = None,
) -> None:
    from streamgmm.plot.overviews import overview

    save(path, overview(model, features, samples))


def save(path: str, figure: Any) -> None:
    with files.replacing(path) as partial:
        figure.savefig(partial, format=_format_of(path), dpi=120)
