"""What ``denoise`` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from streamgmm.inputs.arrays import is_instance


class Denoised(NamedTuple):
    """The posterior mean and standard deviation of each row's true values."""

    mean: Any
    sd: Any


def halves(both: Any, features: Sequence[str] | None) -> Denoised:
    """Split an array, data frame or xarray whose columns are the means and then the sds."""
    d = both.shape[-1] // 2
    names, spans = list(features or range(d)), (slice(d), slice(d, None))
    if hasattr(both, "iloc"):
        labels = dict(enumerate(2 * names))
        return Denoised(*(both.iloc[:, span].rename(columns=labels) for span in spans))
    if is_instance(both, "xarray", "DataArray"):
        both = both.rename(component="feature").assign_coords(feature=2 * names)
        return Denoised(
            *(both[..., s].rename(n) for s, n in zip(spans, Denoised._fields, strict=True))
        )
    return Denoised(*(both[..., span] for span in spans))
