"""
Regimes on a globe
==================

Climate regimes on a made-up globe.

Cells shrink towards the poles, so they are weighted by area.
"""

import numpy as np
import xarray as xr

from streamgmm import GaussianMixture, plot

rng = np.random.default_rng(0)
globe = xr.Dataset(coords={"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)})
polewards = abs(globe.lat + 6 * np.sin(np.deg2rad(3 * globe.lon)))
zone = ((polewards > 30).astype(int) + (polewards > 60)).to_numpy()
for name, centres, sd in ("temperature", [27, 12, -15], 3.0), ("rain", [6, 3, 1], 0.6):
    globe[name] = ("lat", "lon"), np.take(centres, zone) + rng.normal(0, sd, zone.shape)
globe = globe.where(np.hypot(globe.lat - 20, globe.lon - 100) > 12)  # an island with no data

model = GaussianMixture(3, missing="drop", random_state=0).fit(globe, sample_weight="cos(lat)")
print(model.mixture_)
labels = model.predict(globe)  # on the grid, with the island masked
plot.labels(model, globe).savefig("grid_regimes.png")
print(f"Polar share of the cells: {(labels == 0).sum() / labels.count():.3f}")
print(f"Polar share of the area: {model.weights_[0]:.3f}")
