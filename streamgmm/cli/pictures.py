"""Checks and saves the picture of ``--plot``. matplotlib is loaded only when one is drawn."""

from __future__ import annotations

import warnings
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.inputs.samples import Samples
from streamgmm.io import files
from streamgmm.io.system import suffix_of

_FORMATS = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
_NO_GLYPHS = "The picture's font lacks some letters. Set font.family in a matplotlibrc file."


def check(path: str | None, features: list[str] | None = None) -> None:
    """Refuse a bad path or flag early, before the work that the picture will show."""
    if not path:
        if features:
            raise InputError("--plot-features is for --plot.")
        return
    files.check_writable(path)
    if suffix_of(path) not in _FORMATS:
        raise InputError(
            f"Cannot tell a picture format from {path}. End it with .png, .pdf or .svg."
        )


def save_overview(
    path: str,
    model: GaussianMixture | GroupedMixture,
    features: list[str] | None,
    samples: Samples | None = None,
) -> None:
    """Draw the standard picture of a model, with these features, and save it."""
    from streamgmm.plot.overviews import overview

    save(path, overview(model, features, samples))


def save(path: str, figure: Any) -> None:
    """Save a matplotlib figure atomically. Replace its font warnings by one clear message."""
    with files.replacing(path) as partial, warnings.catch_warnings(record=True) as caught:
        figure.savefig(partial, format=suffix_of(path)[1:], dpi=120)
    for each in caught:  # matplotlib gives a separate warning for every missing letter
        message = str(each.message)
        warn(_NO_GLYPHS if message.startswith("Glyph") else message, each.category)
