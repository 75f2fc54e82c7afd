"""Chooses the picture that suits a mixture and the features that were asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from streamgmm.access import state_of
from streamgmm.batch.survey import Survey, SurveyJob, sample_size
from streamgmm.core.data.rows import Rows
from streamgmm.core.exceptions import InputError
from streamgmm.engine.passes import Reader, check_usable
from streamgmm.estimator import GaussianMixture
from streamgmm.inputs.columns.roles import feature_indices
from streamgmm.mixture.classes import Mixture, gaussians_of, reading_for, samples_for
from streamgmm.mixture.text import printable, with_unit
from streamgmm.plot.marginals import MarginalPanels
from streamgmm.plot.palette import Palette
from streamgmm.plot.profiles import ProfilePanels, profiles_of

_MOST_IN_A_CORNER = 8  # More features than this are drawn as profiles, and not as a corner plot.


def fitted_mixture(model: GaussianMixture | Mixture) -> Mixture:
    """Return the ``Mixture`` of a model. Refuse any other kind of object."""
    if not isinstance(model, GaussianMixture | Mixture):
        raise TypeError(
            f"This draws a GaussianMixture or a Mixture, not a {type(model).__name__}. "
            "For groups, use plot.groups or one of their models_; for a file, streamgmm.load."
        )
    return model if isinstance(model, Mixture) else model.mixture_


def _sample_for(
    model: GaussianMixture | Mixture, fitted: Mixture, X: Any, sample_weight: Any
) -> Rows | None:
    """Return a sample of ``X`` if it is given, or else the sample that the model has kept."""
    if X is not None:
        reader = Reader(samples_for(fitted, X, sample_weight), "marginalize")
        outcome = reader.run(SurveyJob(sample_size(fitted.n_features, 1), 0))
        check_usable(outcome)
        return Survey.of(outcome.result).rows
    return None if isinstance(model, Mixture) else state_of(model).sample


class Scene:
    """The ``picture`` of one mixture, together with its legend. ``size`` is in inches."""

    def __init__(
        self,
        model: GaussianMixture | Mixture,
        X: Any = None,
        sample_weight: Any = None,
        features: Sequence[str | int] | None = None,
    ) -> None:
        fitted = fitted_mixture(model)
        gaussians, units = gaussians_of(fitted), reading_for(fitted).get("units", {})
        names = fitted.features or [f"x{j}" for j in range(fitted.n_features)]
        chosen = list(range(len(names)))
        if features is not None:
            chosen = feature_indices(features, fitted.features, len(names))
        self.picture: MarginalPanels | ProfilePanels
        if len(chosen) > _MOST_IN_A_CORNER or profiles_of(names, chosen):
            self.picture = ProfilePanels(gaussians, chosen, names, units)
        else:
            labels = [with_unit(name, units.get(name)) for name in names]
            own_units = [printable(units.get(name, "")) for name in names]
            rows = _sample_for(model, fitted, X, sample_weight)
            self.picture = MarginalPanels(gaussians, rows, chosen, labels, own_units)
        self.palette = Palette(gaussians)
        self.size = self.picture.size[0] + self.palette.legend_width, self.picture.size[1]

    def draw(self, figure: Any, *more_entries: Any) -> Any:
        """Draw on a whole figure, and return it. ``more_entries`` are added to the legend."""
        self.picture.draw(figure)
        self.palette.add_figure_legend(figure, [*self.picture.legend_entries, *more_entries])
        return figure

    def draw_on(self, ax: Any) -> Any:
        """Draw on the user's own axes, and return their figure."""
        if not self.picture.is_one_panel:
            raise InputError(
                "These features need a figure of their own. Choose one or two to use ax."
            )
        self.picture.draw_on(ax)
        self.palette.add_axes_legend(ax, self.picture.legend_entries)
        return ax.get_figure()
