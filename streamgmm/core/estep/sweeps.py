"""Runs an E-step on rows in memory. Of the E-steps that support the rows, it takes the cheapest."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import EStep, Outputs, SweepResult
from streamgmm.core.estep.complete import CompleteEStep
from streamgmm.core.estep.deconvolution import DeconvolutionEStep
from streamgmm.core.estep.general import GeneralEStep
from streamgmm.core.estep.missing import MissingValuesEStep
from streamgmm.core.estep.subsets import subsets_of
from streamgmm.core.exceptions import InputError
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.statistics import Moments


@dataclass(frozen=True)
class Blocks:
    """Rows in several blocks, which may be on other machines.

    ``apply`` returns the result of a function on each block, in the order of the blocks.
    """

    apply: Callable[[Callable[[Rows], Any]], Iterable[Any]]

    @classmethod
    def of(cls, rows: Rows, count: int) -> Blocks:
        """Split the rows into blocks that threads sweep in parallel."""
        edges = (len(rows) * i // count for i in range(count + 1))
        return cls(partial(parallel_map, items=[rows.take(slice(*at)) for at in pairwise(edges)]))


def e_step(rows: Rows | Blocks, mixture: Components) -> Any:
    """Return the sufficient statistics of the rows under the mixture."""
    if isinstance(rows, Blocks):
        return reduce(operator.add, rows.apply(partial(e_step, mixture=mixture)))
    return sweep_all(rows, mixture, Outputs(statistics=True)).statistics


def totals(rows: Rows | Blocks, mixture: Components) -> Moments:
    """Return just the weight, the likelihood and the entropy, at half the cost of ``e_step``."""
    if isinstance(rows, Blocks):
        return reduce(operator.add, rows.apply(partial(totals, mixture=mixture)))  # type: ignore[no-any-return]
    return sweep_all(rows, mixture, Outputs()).statistics  # type: ignore[no-any-return]


def mean_log_likelihood(rows: Rows | Blocks, mixture: Components) -> float:
    return totals(rows, mixture).mean_log_likelihood


def sweep(rows: Rows, mixture: Components, **wanted: bool) -> SweepResult:
    """Sweep the rows for the ``Outputs`` named by keyword, such as ``label=True``.

    Unlike in ``sweep_all``, a background has the label -1, and no column of responsibilities.
    """
    swept = sweep_all(rows, mixture, Outputs(**wanted))
    if not mixture.background:
        return swept
    label = np.where(swept.label < len(mixture), swept.label, NO_LABEL)
    return swept._replace(label=label, responsibility=swept.responsibility[:, :-1])


def sweep_all(rows: Rows, mixture: Components, wanted: Outputs) -> SweepResult:
    """Run the cheapest E-step. In its result, a background is the last component."""
    if rows.table.shape[1] != mixture.n_features + rows.auxiliary.width:  # Kernels do not check.
        raise ValueError("The shapes of the rows and the mixture differ.")
    return cheapest_e_step(rows, mixture).prepare(rows, mixture).sweep(wanted)


def cheapest_e_step(rows: Rows, mixture: Components) -> type[EStep]:
    """Return the cheapest E-step that supports these rows and this mixture, or refuse them."""
    for each in _by_cost(*mixture.means.shape, mixture.covariances.size):
        if each.supports(rows, mixture):
            return each
    raise InputError(
        f"Missing values, errors and labels are not supported for {mixture.family.name!r} "
        "components."
    )


@lru_cache(maxsize=256)
def _by_cost(k: int, d: int, size: int) -> list[type[EStep]]:
    """Return all E-steps, the cheapest first, for a mixture of this shape."""
    return sorted(E_STEPS, key=lambda each: each.cost(k, d, size))


class SubsetsEStep(EStep):
    """Splits the rows by label, or by which values they lack, and sweeps each subset alone."""

    @staticmethod
    def supports(rows: Rows, mixture: Components) -> bool:
        return not rows.is_plain and isinstance(mixture, Gaussians) and bool(subsets_of(rows))

    def sweep(self, wanted: Outputs) -> SweepResult:
        k, statistics = len(self.mixture.packed), []
        log_density, label, eta = wanted.row_arrays(len(self.rows), k)
        for subset, rows in subsets_of(self.rows):
            swept = sweep_all(rows, subset.part_of(self.mixture), wanted)
            own, is_known = swept.statistics, subset.label != NO_LABEL
            statistics.append(subset.expanded(own, self.mixture) if wanted.statistics else own)
            if wanted.log_density:
                log_density[subset.index] = swept.log_density
            if wanted.label:
                label[subset.index] = subset.label if is_known else swept.label
            if wanted.responsibility:
                certain = np.arange(k) == subset.label
                eta[subset.index] = certain if is_known else swept.responsibility
        return SweepResult(reduce(operator.add, statistics), log_density, label, eta)


# Of two that cost the same, the first is taken.
E_STEPS: list[type[EStep]] = [
    CompleteEStep,
    SubsetsEStep,
    MissingValuesEStep,
    DeconvolutionEStep,
    GeneralEStep,
]
