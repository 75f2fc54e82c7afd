"""
Deconvolution
=============

Three narrow components under noise that is wider than they are: with its errors, and without.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from streamgmm import GaussianMixture, Mixture, open_samples

ROWS = 50_000
shapes = [[[1, 0.8], [0.8, 1]], [[1, -0.5], [-0.5, 0.5]], [[0.3, 0], [0, 1]]]
truth = Mixture([0.4, 0.35, 0.25], [[0, 0], [4, 6], [8, 0]], shapes)

rng = np.random.default_rng(0)
sds = rng.uniform(1, 2.5, (ROWS, 2))
measured = truth.sample(ROWS, rng) + sds * rng.normal(size=sds.shape)
fits = {
    "The ordinary fit": GaussianMixture(3, random_state=0).fit(measured),
    "With errors": GaussianMixture(3, random_state=0).fit(open_samples(measured, errors=sds)),
}


def outline(ax: Axes, mixture: Mixture, label: str, colour: str, style: str) -> None:
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = 2 * np.array([np.cos(angles), np.sin(angles)])
    for mean, covariance in zip(mixture.means, mixture.covariances, strict=True):
        curve = mean[:, None] + np.linalg.cholesky(covariance) @ circle
        (line,) = ax.plot(*curve, color=colour, linestyle=style)
    line.set_label(label)


figure, axes = plt.subplots(1, 2, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
for ax, (title, fit) in zip(axes, fits.items(), strict=True):
    ax.scatter(*measured[:4000].T, s=2, color="0.75", label="measured")
    outline(ax, fit.mixture_, "fit, at 2 sd", "tab:red", "-")
    outline(ax, truth, "truth, at 2 sd", "black", ":")
    ax.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    ratio = np.einsum("kii->", fit.covariances_) / np.einsum("kii->", truth.covariances)
    print(f"{title}: {ratio:.1f} times the true variance")
axes[1].legend(loc="upper right", markerscale=4)
figure.savefig("deconvolution.png", dpi=120)
