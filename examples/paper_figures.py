"""
The paper's figures
===================

Both figures of Frisch & Hanebeck (2021): weighted EM (red) against Gebru et al. (blue).

Equidistant points are weighted by a known density (black). The paper prints no
parameters, so all of those here are ours.
"""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from streamgmm import Mixture
from streamgmm.baselines import gebru_step

LINES = {
    "separated": (Mixture([0.3, 0.7], [-2, 2], [0.5**2, 1.0]), 20),
    "overlapping": (Mixture([0.4, 0.6], [-0.75, 1], [0.6**2, 1.1**2]), 400),
}
SHAPES = [[[0.5, 0.25], [0.25, 0.6]], [[1.0, -0.4], [-0.4, 0.7]]]
PLANES = {
    "separated": Mixture([0.4, 0.6], [[-2, -1.5], [1.8, 1.5]], SHAPES),
    "overlapping": Mixture([0.4, 0.6], [[-0.9, -0.6], [0.8, 0.6]], SHAPES),
}


def weighted_step(mixture: Mixture, X: np.ndarray, weights: np.ndarray) -> Mixture:
    return mixture.statistics(X, weights).maximize()


METHODS = {"Gebru et al.": (gebru_step, "tab:blue"), "weighted EM": (weighted_step, "tab:red")}


def trace(step: Callable[..., Mixture], truth: Mixture, X: np.ndarray, steps: int) -> list[Mixture]:
    d, weights = X.shape[1], np.exp(truth.logpdf(X))
    mixtures = [Mixture([0.5, 0.5], [[-1.5] * d, [0.5] * d], [np.eye(d)] * 2)]
    for _ in range(steps):
        mixtures.append(step(mixtures[-1], X, weights))
    return mixtures


def parameters(mixture: Mixture) -> np.ndarray:
    return np.array([mixture.weights, mixture.means.ravel(), np.sqrt(mixture.covariances.ravel())])


def draw_plane(ax: Any, name: str, truth: Mixture) -> None:
    coarse, fine = (np.stack(np.meshgrid(*[np.linspace(-6, 6, n)] * 2), axis=-1) for n in (41, 300))

    def contours(mixture: Mixture, label: str, colour: str, width: float) -> None:
        density = np.exp(mixture.logpdf(fine.reshape(-1, 2))).reshape(fine.shape[:2])
        ax.contour(
            fine[..., 0], fine[..., 1], density, [0.01, 0.05], colors=colour, linewidths=width
        )
        ax.plot([], [], color=colour, label=label)

    X = coarse.reshape(-1, 2)
    ax.scatter(*X.T, s=0.5 + 250 * np.exp(truth.logpdf(X)), color="0.7", linewidths=0)
    contours(truth, "truth", "black", 3)
    for label, (step, colour) in METHODS.items():
        contours(trace(step, truth, X, 300)[-1], label, colour, 1.3)
    ax.set(title=name, aspect="equal", xlim=(-5, 5), ylim=(-5, 5))


def draw_line(axes: Any, name: str, truth: Mixture, steps: int) -> None:
    X = np.linspace(-10, 10, 2001)[:, None]
    for label, (step, colour) in METHODS.items():
        mixtures = trace(step, truth, X, steps)
        history = np.array([parameters(each) for each in mixtures])
        for i in range(3):
            axes[i].plot(history[:, i], color=colour)
        axes[3].plot(X, np.exp(mixtures[-1].logpdf(X)), color=colour, label=label)
        print(f"{name}, {label}: off by {np.abs(history[-1] - parameters(truth)).max():.1e}")
    for ax, title, values in zip(
        axes, ["weights", "means", "sds"], parameters(truth), strict=False
    ):
        ax.hlines(values, 0, steps, "black", "dashed", zorder=3)
        ax.set(title=f"{name}: {title}", xlabel="iteration")
    density = np.exp(truth.logpdf(X))
    axes[3].plot(X, density, "k--", label="truth")
    axes[3].set(title=f"{name}: densities", xlim=(-5, 5), ylim=(0, 3 * density.max()))


figure, axes = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
for ax, set_up in zip(axes, PLANES.items(), strict=True):
    draw_plane(ax, *set_up)
axes[0].legend()
figure.savefig("paper_figure_1.png")

figure, axes = plt.subplots(2, 4, figsize=(14, 6), layout="constrained")
for row, (name, set_up) in zip(axes, LINES.items(), strict=True):
    draw_line(row, name, *set_up)
axes[0, 3].legend()
figure.savefig("paper_figure_2.png")
print("Saved paper_figure_1.png and paper_figure_2.png")
