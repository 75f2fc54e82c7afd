"""A component that only fits a sample's noise, and where more rows might have a use for it."""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import matrices_of, outer
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.search.moves import Neighbourhood
from streamgmm.search.objective import SampleObjective

_APART = 0.5  # sds from the middle to each half


def with_spare_moved(mixture: Gaussians, objective: SampleObjective) -> Gaussians | None:
    """If the sample does as well with one component fewer, that one halves the bulkiest."""
    if mixture.family.tied or mixture.family.spherical:  # their shapes show no direction
        return None
    if objective.has_pinned_components:
        return None
    around = Neighbourhood(objective, mixture, 0)
    noise = mixture.n_parameters / len(mixture) / objective.rows.effective_size
    if not around.merges or around.merges[0].loss > noise:
        return None
    rest = around.after(around.merges[0])
    roots = np.linalg.cholesky(matrices_of(rest.covariances))
    pooled = np.linalg.cholesky(np.tensordot(rest.weights, matrices_of(rest.covariances), axes=1))
    _, widths, axes = np.linalg.svd(np.linalg.solve(pooled, roots))
    k = int((rest.weights * widths[:, 0]).argmax())
    offset, both = _APART * roots[k] @ axes[k, 0], [*range(len(rest)), k]
    weights, means, covariances = rest.weights[both], rest.means[both], rest.covariances[both]
    weights[[k, -1]] /= 2
    means[[k, -1]] += [offset, -offset]
    covariances[[k, -1]] -= outer(offset, mixture.family.diagonal)
    return objective.final_step.build(weights, means, covariances)
