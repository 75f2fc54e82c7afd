"""Gives ``cli/`` and ``plot/`` what they need from a model's private attributes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamgmm.estimator.gaussian_mixture import GaussianMixture
    from streamgmm.estimator.state import State
    from streamgmm.grouped.estimator import GroupedMixture
    from streamgmm.grouped.fitting import GroupedState
    from streamgmm.grouped.inference import GroupPredictor
    from streamgmm.grouped.models import Models
    from streamgmm.inputs.samples import Samples
    from streamgmm.monitor.monitor import Monitor
    from streamgmm.monitor.state import MonitorState


def state_of(model: GaussianMixture) -> State:
    return model._fitted_state


def grouped_state_of(model: GroupedMixture) -> GroupedState:
    return model._fitted_state


def monitor_state_of(monitor: Monitor) -> MonitorState:
    return monitor._state


def fit_showing_progress(model: GaussianMixture | GroupedMixture, X: Any, console: Any) -> None:
    """Fit the model, and show its progress on a rich ``console``."""
    model._fit(X, None, console)


def models_of(model: GroupedMixture, console: Any = None) -> Models:
    """Return the groups' models. A lazy grid is fitted now, with progress on a rich ``console``."""
    return model._computed(console)


def prepare_prediction(
    model: GroupedMixture, samples: Samples, outputs: tuple[str, ...], missing: str | None
) -> tuple[Samples, GroupPredictor]:
    """Return the samples with their columns matched to the model's, and a predictor for them.

    ``outputs`` names the results to compute for each row. ``missing`` says what NaN means.
    """
    return model._samples(samples), model._predictor(outputs, missing)
