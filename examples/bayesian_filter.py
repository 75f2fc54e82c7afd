"""
A Bayesian filter
=================

The paper's application: a filter that reweights samples by a likelihood and refits a mixture.

The state is seen only through its square, so the posterior keeps two modes. A filter on a
fine grid gives the exact answer to compare with.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from streamgmm import GaussianMixture, Mixture, open_samples

PROCESS_SD, SENSOR_SD, STEPS = 0.5, 0.8, 12
rng = np.random.default_rng(1)


def move(x: np.ndarray) -> np.ndarray:
    return 0.8 * x + 1.2 * np.sin(x) + 0.1


def log_likelihood(measured: float, x: np.ndarray) -> np.ndarray:
    return norm.logpdf(measured, x**2 / 2, SENSOR_SD)


grid = np.linspace(-8, 8, 1601)
spacing = grid[1] - grid[0]
transition = norm.pdf(grid[:, None], move(grid), PROCESS_SD) * spacing
belief, state = Mixture([1.0], [0.0], [4.0]), np.array(1.5)
exact, distances = np.exp(belief.logpdf(grid)), []

figure, axes = plt.subplots(3, 4, figsize=(12, 7), sharex=True, layout="constrained")
for step, ax in enumerate(axes.flat[:STEPS], start=1):
    state = move(state) + rng.normal(0, PROCESS_SD)
    measured = state**2 / 2 + rng.normal(0, SENSOR_SD)

    points = move(belief.sample(50_000, rng)) + rng.normal(0, PROCESS_SD, (50_000, 1))
    weighted = open_samples(points, log_weights=log_likelihood(measured, points[:, 0]))
    belief = GaussianMixture(4, random_state=0).fit(weighted).mixture_

    exact = transition @ exact * np.exp(log_likelihood(measured, grid))
    exact /= exact.sum() * spacing
    fitted = np.exp(belief.logpdf(grid))
    distances.append(np.abs(fitted - exact).sum() * spacing / 2)

    ax.fill_between(grid, exact, color="0.8", label="grid filter")
    ax.plot(grid, fitted, "tab:red", label="mixture filter")
    ax.axvline(state, color="black", linestyle=":", label="state")
    ax.set(title=f"step {step}", xlim=(-5, 5))

axes[0, 0].legend()
figure.savefig("bayesian_filter.png")
print(f"Largest total variation distance from the grid filter: {max(distances):.4f}")
