"""
A model for each cell
=====================

The two temperature regimes of each cell of a gridded store, as maps.

The made-up store is chunked along time, as model output often is. Winter is longer and colder
towards the pole and inland, and a lake has no data.
"""

import numpy as np
import xarray as xr

from streamgmm import GaussianMixture, GroupedMixture, load, plot

rng = np.random.default_rng(0)
grid = xr.Dataset(coords={"lat": np.arange(35.0, 65), "lon": np.arange(0.0, 60, 1.5)})
north, inland = xr.broadcast((grid.lat - 35) / 30, np.sin(np.deg2rad(3 * grid.lon)))
winter, summer, share = 8 - 14 * north - 9 * inland, 26 - 10 * north, 0.3 + 0.35 * north
days = xr.DataArray(rng.random((1500, *north.shape)), dims=("time", "lat", "lon"))
noise = rng.normal(size=days.shape) * xr.where(days < share, 2 + 2 * inland, 2.0)
temperature = noise + xr.where(days < share, winter, summer)
temperature = temperature.where(np.hypot(grid.lat - 45, grid.lon - 40) > 4)
grid["temperature"] = temperature.assign_attrs(units="°C")
grid.chunk(time=100).to_zarr("daily.zarr", mode="w", consolidated=False)

cells = GroupedMixture(GaussianMixture(2, random_state=0), by=["lat", "lon"]).fit("daily.zarr")
cells.to_xarray().to_zarr("regimes.zarr", mode="w", consolidated=False)  # this does the work

saved = load("regimes.zarr")
plot.groups(saved).savefig("cell_regimes.png")
cold = saved.to_xarray().sel(component=0, feature="temperature")
print(f"Cells with no model: {len(saved.failures_)}")
print(f"Largest error in the share of winter: {abs(cold.weights - share).max():.3f}")
print(f"Largest error in its mean, in degrees: {abs(cold.means - winter).max():.2f}")
