"""
Importance sampling
===================

A curved posterior, known only through importance weights, summarised as a mixture.
"""

import numpy as np
import pandas as pd

from streamgmm import GaussianMixture, open_samples, plot

rng = np.random.default_rng(0)
draws = pd.DataFrame(rng.uniform([-5, -3, -3], [5, 12, 5], (2_000_000, 3)), columns=["a", "b", "c"])
# With a flat proposal the log-weight is the log-posterior; its constant does not matter.
misfit = (
    draws.a**2 + ((draws.b - draws.a**2 / 2) / 0.5) ** 2 + ((draws.c - 1 - draws.a / 3) / 0.5) ** 2
)
draws["log_posterior"] = -1e6 - misfit / 2

model = GaussianMixture(7, random_state=0).fit(open_samples(draws, log_weights="log_posterior"))
print(model.mixture_)
print(f"The {model.n_rows_:,} draws are worth {model.n_effective_:,.0f}.")
plot.mixture(model).savefig("importance_sampling.png")

given = model.mixture_.condition({"a": 1.0}).marginal("b")
print(f"The mean of b given a = 1, which is truly 0.5: {given.mean()[0]:.3f}")
