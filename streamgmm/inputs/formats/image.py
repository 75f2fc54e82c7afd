"""Images: the pixels' colours as samples or, as a density, brightness over their positions."""

from __future__ import annotations

import numpy as np
import xarray as xr
from PIL import Image

from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.formats import xarray
from streamgmm.inputs.grids.grid import Grid


def open_path(path: str, selection: Selection) -> Grid:
    with Image.open(path) as image:
        if selection.density or (len(image.getbands()) == 1 and image.mode != "P"):
            data = xr.DataArray(np.asarray(image.convert("F")), dims=("y", "x"), name="brightness")
        else:
            bands = {"band": ["red", "green", "blue"]}
            data = xr.DataArray(np.asarray(image.convert("RGB")), bands, ("y", "x", "band"))
    return xarray.open_object(data, selection, path)
