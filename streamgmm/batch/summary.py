"""The summary of a finished fit, and the warnings that the user should get."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamgmm.batch.fit import BatchFit, PassEvent
from streamgmm.batch.model_selection import ModelScore
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.inputs.columns.selection import join_names

_STARVED_ROWS = 0.01  # A component that holds fewer rows than this is starved.


@dataclass(frozen=True)
class Summary:
    """The facts of a fit. ``stopped_short`` says why it did not converge, if it did not.

    The lists of integers hold the indices of components or of columns.
    """

    tally: Tally
    log_likelihood: float
    n_effective: float
    n_iter: int
    stopped_short: str | None = None
    lower_bounds: list[float] = field(default_factory=list)
    history: list[PassEvent] = field(default_factory=list)
    scores: list[ModelScore] = field(default_factory=list)
    collapsed: list[int] = field(default_factory=list)
    starved: list[int] = field(default_factory=list)
    constant_columns: list[int] = field(default_factory=list)
    resolution: list[float] = field(default_factory=list)  # It is empty if not known.

    @classmethod
    def of(cls, fit: BatchFit) -> Summary:
        state, chosen, settings = fit.state, fit.best_candidate, fit.settings
        assert state.tally is not None and state.floor is not None
        n_iter = len(chosen.diagnostics.lower_bounds)
        reason = None
        if not chosen.diagnostics.converged:
            is_forecast = settings.algorithm == "auto" and isinstance(chosen.current, Gaussians)
            gain = "the next is expected to gain" if is_forecast else "the last gained"
            reason = (
                f"it reached max_iter={settings.max_iter} iterations, and {gain} "
                f"{chosen.step.expected_gain:.2g} in mean log-likelihood "
                f"where tol is {settings.tol:g}"
            )
        return cls(
            state.tally,
            chosen.log_likelihood,
            fit.n_effective,
            n_iter if settings.algorithm == "em" else min(n_iter, settings.max_iter),
            reason,
            chosen.diagnostics.lower_bounds,
            state.history,
            fit.selection.table(state.candidates) if fit.selection else [],
            chosen.diagnostics.collapsed,
            np.flatnonzero(chosen.current.weights * state.tally.n_used < _STARVED_ROWS).tolist(),
            np.flatnonzero(state.floor.constant).tolist(),
            [] if state.floor.resolution is None else state.floor.resolution.tolist(),
        )

    def remarks(self, features: Sequence[str] | None) -> Iterator[str]:
        """Yield a warning for each thing about the data or the components that needs a look."""
        tally = self.tally
        if tally.n_dropped:
            fraction = tally.dropped_weight / (tally.dropped_weight + tally.weight or 1)
            yield (
                f"Dropped {tally.n_dropped:,} of {tally.n_rows:,} rows for missing values, "
                f"with a weight of {tally.in_user_units(tally.dropped_weight):,.10g} "
                f"({fraction:.1%} of the total). Any that have a weight and some values "
                "are kept by missing='marginalize' (--missing)."
            )
        if self.constant_columns:
            names = [features[j] if features else str(j) for j in self.constant_columns]
            yield (
                "Constant columns, which say nothing about the components: "
                f"{join_names(names, bool(features))}. Leave them out with columns (--columns)."
            )
        if self.collapsed:
            yield (
                f"{_components(self.collapsed, 'has', 'have')} collapsed: in some direction the "
                "rows have less spread than the data resolves, so the floor or reg_covar sets "
                "the width. If the cause is too few rows or duplicate columns, use fewer features "
                "or components, or the covariance type 'diag'. If a value really repeats, "
                "nothing is wrong."
            )
        if self.starved:
            yield (
                f"{_components(self.starved, 'is', 'are')} starved, with almost no weight. "
                "Use fewer components, or fit afresh without a start."
            )


def _components(indices: list[int], singular: str, plural: str) -> str:
    """Return the start of a sentence, such as "Component 2 is" or "Components 1, 2 are"."""
    names = join_names([str(k) for k in indices], quote=False)
    return f"Component {names} {singular}" if len(indices) == 1 else f"Components {names} {plural}"


def range_end_remark(chosen: int, sizes: Sequence[int]) -> str | None:
    """Return a warning if the chosen number of components is at an end of the allowed range."""
    if len(sizes) > 1 and chosen in (sizes[0], sizes[-1]) and chosen > 1:
        return (
            f"The chosen number of components, {chosen}, is at the end of the range {sizes[0]} to "
            f"{sizes[-1]}. A better one may lie beyond it; widen the range."
        )
    return None
