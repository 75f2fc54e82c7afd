"""Finds a redundant component, which only fits a sample's noise, and gives it another use."""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import matrices_of, outer
from streamgmm.core.model.family import Components
from streamgmm.search.moves import Neighbourhood
from streamgmm.search.objective import SampleObjective

_SPLIT_OFFSET = 0.5  # Each half of a split starts this many sds from the old mean.


def with_redundant_moved(mixture: Components, objective: SampleObjective) -> Components | None:
    """If merging two components loses less than sampling noise, merge them and split the widest.

    Return the new mixture, or None if no such move is possible.
    """
    if mixture.family.tied or mixture.family.spherical:  # These show no direction to split along.
        return None
    if objective.has_pinned_components:
        return None
    around = Neighbourhood(objective, mixture, 0)
    noise = mixture.n_free / len(mixture) / objective.rows.effective_size
    if not around.merges or around.merges[0].loss > noise:
        return None
    rest = around.after(around.merges[0])
    roots = np.linalg.cholesky(matrices_of(rest.covariances))
    pooled = np.linalg.cholesky(np.tensordot(rest.weights, matrices_of(rest.covariances), axes=1))
    _, widths, axes = np.linalg.svd(np.linalg.solve(pooled, roots))
    k = int((rest.weights * widths[:, 0]).argmax())
    offset, both = _SPLIT_OFFSET * roots[k] @ axes[k, 0], [*range(len(rest)), k]
    weights, means, covariances = rest.weights[both], rest.means[both], rest.covariances[both]
    weights[[k, -1]] /= 2
    means[[k, -1]] += [offset, -offset]
    covariances[[k, -1]] -= outer(offset, mixture.family.diagonal)
    return objective.final_step.build(weights, means, covariances)
