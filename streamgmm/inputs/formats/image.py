"""Reads the colours of an image's pixels or, as a density, its brightness at each position."""

from __future__ import annotations

import numpy as np
import xarray as xr
from PIL import Image

from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.formats import xarray
from streamgmm.inputs.grids.grid import Grid
from streamgmm.io.remote import input_errors


def open_path(path: str, selection: Selection) -> Grid:
    with input_errors(f"Cannot read {path} as an image"), Image.open(path) as image:
        if selection.density or (len(image.getbands()) == 1 and image.mode != "P"):
            data = xr.DataArray(np.asarray(image.convert("F")), dims=("y", "x"), name="brightness")
        else:
            bands = {"band": ["red", "green", "blue"]}
            data = xr.DataArray(np.asarray(image.convert("RGB")), bands, ("y", "x", "band"))
    return xarray.open_object(data, selection, path)
