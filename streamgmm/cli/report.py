"""Print a model as a table or as JSON. ``streamgmm show`` does this for a saved model."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import os
from collections.abc import Collection, Iterator
from typing import Any

from rich.cells import cell_len
from rich.console import Console

from streamgmm.access import grouped_state_of, models_of, state_of
from streamgmm.batch.model_selection import ModelScore
from streamgmm.cli import pictures, sensors
from streamgmm.cli.terminal import say, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.estimator import GaussianMixture
from streamgmm.estimator.state import StreamState, reading_in
from streamgmm.grouped import GroupedMixture
from streamgmm.grouped.outcomes import failures_remark
from streamgmm.loading import load
from streamgmm.mixture import layout, text
from streamgmm.mixture.classes import components_of, labels_of
from streamgmm.monitor import Monitor

_PIPED_WIDTH = 120
_MAX_SCORES_SHOWN, _MAX_GROUPS_SHOWN = 30, 12
_LARGE_MEAN_WEIGHT = 10  # Integer weights with a larger mean may not be counts of observations.


def show(model: str, as_json: bool, plot: str | None, plot_features: list[str] | None) -> None:
    """Run ``streamgmm show``: print the model or monitor in the file ``model``."""
    pictures.check(plot, plot_features)
    with terminal() as screen:
        if not isinstance(loaded := load(model), Monitor):
            print_model(loaded, as_json)
            if plot:
                pictures.save_overview(plot, loaded, plot_features)
                screen.inform(f"Saved {plot}")
        elif plot:
            raise InputError("A monitor keeps no rows to draw. Give --plot to monitor itself.")
        elif as_json:
            print(json.dumps(sensors.description(loaded)))
        else:
            output_console().print(sensors.table(loaded))
            say(output_console(), sensors.settings_line(loaded))


def output_console() -> Console:
    """Return a console for standard output. Its width is fixed if the output is not a terminal."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not (console.is_terminal or "COLUMNS" in os.environ):
        console.width = _PIPED_WIDTH
    return console


def print_model(
    model: GaussianMixture | GroupedMixture, as_json: bool, warned: Collection[str] = ()
) -> None:
    """Print a model. Leave out each remark that is in one of the earlier warnings, ``warned``."""
    if as_json:
        print(json.dumps(_description(model)))
        return
    console = output_console()
    if isinstance(model, GroupedMixture):
        _print_groups(console, model)
        remarks = list(_summary_lines_of_groups(model))
    elif (gaussians := (state := state_of(model)).mixture) is None:
        count = f"{model.n_rows_:,} rows"
        remarks = [f"No model yet: the stream's {count} have too few distinct points."]
    else:
        say(console, f"{text.title(gaussians)} (mean ± sd)", "bold")
        print_table(console, text.component_table(gaussians, labels_of(model.mixture_)), n_keys=2)
        if model.scores_:
            _print_scores(console, model.scores_)
        remarks = [*_summary_lines(model), *state.summary.remarks(state.features)]
    for remark in remarks:
        if not any(remark in warning for warning in warned):
            say(console, remark)


def print_table(console: Console, rows: list[list[str]], n_keys: int) -> None:
    """Print a header and rows to fit the console. The first ``n_keys`` columns identify a row."""
    rows = [list(map(text.printable, row)) for row in rows]
    header, *body = layout.within(rows, console.width, n_keys)
    rule = ("-" if console.options.ascii_only else "─") * min(cell_len(header), console.width)
    console.print("\n".join([header.rstrip(), rule, *map(str.rstrip, body), ""]), soft_wrap=True)


def _print_groups(console: Console, model: GroupedMixture) -> None:
    """Print a title, and a table of the components of the first groups."""
    names, count = grouped_state_of(model).key_names, len(model.models_)
    by = ", ".join(names)
    say(console, f"Mixtures of {count:,} group{'s' * (count != 1)}, by {by} (mean ± sd)", "bold")
    rows: list[list[str]] = []
    for key, estimator in itertools.islice(model.models_.items(), _MAX_GROUPS_SHOWN):
        mixture, n_rows = estimator.mixture_, estimator.n_rows_
        header, *body = text.component_table(components_of(mixture), labels_of(mixture))
        parts = [text.shortened(str(part)) for part in (key if isinstance(key, tuple) else [key])]
        rows = rows or [[*map(text.shortened, names), *header, "rows"]]
        rows.append([*parts, *body[0], f"{n_rows:,}"])
        rows += [[*[""] * len(parts), *fields, ""] for fields in body[1:]]
    if rows:
        print_table(console, rows, n_keys=len(names) + 2)
    if count > _MAX_GROUPS_SHOWN:
        say(console, f"These are the first {_MAX_GROUPS_SHOWN}. --json prints all.")


def _print_scores(console: Console, scores: list[ModelScore]) -> None:
    """Print the table that compares the numbers of components and the covariance types tried."""
    count, scores = len(scores), _scores_to_show(scores)
    columns = {
        "K": [str(row.n_components) for row in scores],
        "type": [str(row.covariance_type) for row in scores],
        "log-likelihood": [f"{row.log_likelihood:.6f}" for row in scores],
        "BIC": [f"{row.bic:,.1f}" for row in scores],
        "ICL": ["" if math.isnan(row.icl) else f"{row.icl:,.1f}" for row in scores],
        "": [_remark_on_score(row) for row in scores],
    }
    if len(set(columns["type"])) == 1:
        del columns["type"]
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    print_table(console, rows, n_keys=1)
    if any(row.too_few_rows for row in scores):
        say(console, "Too few rows: a component rests on a few, and its fit is charged for that.")
    least = min(row.bic for row in scores)
    if any(row.chosen_by == "clusters" and row.bic > least for row in scores):
        say(console, "The choice is a count of clusters. For the least BIC, give --criterion bic.")
    if count > len(scores):
        say(console, f"Of the other types, these have the least BIC. --json prints all {count}.")


def _scores_to_show(scores: list[ModelScore]) -> list[ModelScore]:
    """Return the scores to print. Of many, keep the chosen covariance type and each type's best."""
    if len(scores) <= _MAX_SCORES_SHOWN:
        return scores
    chosen = next((row.covariance_type for row in scores if row.chosen_by), None)
    best = {row.covariance_type: row for row in sorted(scores, key=lambda row: -row.bic)}
    return [row for row in scores if row.covariance_type == chosen or row in best.values()]


def _remark_on_score(row: ModelScore) -> str:
    if row.chosen_by:
        return f"chosen by {row.chosen_by}"
    if row.too_few_rows:
        return "too few rows"
    return "" if row.on_all_data else "estimated"


def _summary_lines(model: GaussianMixture) -> Iterator[str]:
    """Yield the lines about the data and the fit that follow a model's table."""
    state = state_of(model)
    summary, tally = state.summary, state.summary.tally
    total = model.total_weight_
    weight = f"{total:,.10g}" if 0 < total < math.inf else f"exp({_log_total_weight(model):.10g})"
    yield (
        f"Rows: {tally.n_rows:,}.  Total weight: {weight}.  Effective sample size: "
        f"{tally.kish_size:,.0f}."
    )
    if model.scores_ and model.n_effective_ > _LARGE_MEAN_WEIGHT * tally.n_used:
        yield (
            f"The scores take that weight for {model.n_effective_:,.0f} observations. "
            "If there were fewer, give --n-effective."
        )
    if isinstance(state, StreamState):
        spec = "g" if isinstance(model.half_life, int | float) else ""
        memory = f"half-life {model.half_life:{spec}}" if model.half_life else "nothing forgotten"
        yield f"A stream, {memory}. Running mean log-likelihood: {summary.log_likelihood:.6f}."
        if skipped := (state.source or {}).get("n_skipped"):
            yield f"Skipped messages: {skipped:,}."
    else:
        why, mean = summary.stopped_short, summary.log_likelihood
        ending = f"Did not converge: {why}" if why else "Converged"
        yield f"Mean log-likelihood: {mean:.6f}.  Passes: {model.n_passes_}.  {ending}."


def _summary_lines_of_groups(model: GroupedMixture) -> Iterator[str]:
    """Yield the lines about the data and the failures that follow the table of groups."""
    state, models = grouped_state_of(model), models_of(model)
    yield f"Rows: {state.n_rows:,}." + (f"  Passes: {state.n_passes}." if state.n_passes else "")
    if skipped := (state.source or {}).get("n_skipped"):
        yield f"Skipped messages: {skipped:,}."
    if (failures := list(models.failures())) and state.n_passes:
        yield failures_remark(len(failures), len(models), failures)
    elif failures:
        yield f"Keys with too few distinct rows for a model, so far: {len(failures):,}."


def _log_total_weight(model: GaussianMixture) -> float:
    """Return the logarithm of the total sample weight, even if the total would overflow a float."""
    tally = state_of(model).summary.tally
    return math.log(tally.weight) + tally.exponent * math.log(2) if tally.weight else -math.inf


def _description(model: GaussianMixture | GroupedMixture) -> dict[str, Any]:
    """Return the object that --json prints."""
    if isinstance(model, GroupedMixture):
        grouped = grouped_state_of(model)
        return {
            "by": grouped.key_names,
            "features": list(map(str, grouped.feature_names)),
            "n_rows": grouped.n_rows,
            "n_passes": grouped.n_passes,
            "n_skipped": (grouped.source or {}).get("n_skipped", 0),
            "groups": [{"key": key, **_description(each)} for key, each in model.models_.items()],
            "failures": [{"key": key, "reason": why} for key, why in model.failures_.items()],
        }
    state = state_of(model)
    summary = state.summary
    features = list(state.features or map(str, range(model.n_features_in_)))
    fitted = state.mixture is not None
    description = {
        "weights": model.weights_.tolist() if fitted else None,
        "means": model.means_.tolist() if fitted else None,
        "covariances": model.covariances_.tolist() if fitted else None,
        "covariance_type": model.covariance_type_ if fitted else model.covariance_type,
        "background_weight": model.background_weight_ if fitted else None,
        "criterion": model.criterion,
        "resolution": model.resolution_.tolist(),
        "n_components": model.n_components_ if fitted else model.n_components,
        "features": features,
        "units": [reading_in(state).get("units", {}).get(name) for name in features],
        "n_rows": model.n_rows_,
        "total_weight": model.total_weight_,
        "log_total_weight": _log_total_weight(model),
        "effective_sample_size": summary.tally.kish_size if summary.tally.n_used else 0,
        "n_effective": model.n_effective_,
        "log_likelihood": model.lower_bound_,
        "n_passes": model.n_passes_,
        "converged": model.converged_,
        "n_dropped": model.n_dropped_,
        "dropped_weight": model.dropped_weight_,
        "n_skipped": (state.source or {}).get("n_skipped", 0),
        "collapsed": summary.collapsed,
        "starved": summary.starved,
        "constant_columns": [features[j] for j in summary.constant_columns],
        "scores": [_finite(dataclasses.asdict(score)) for score in model.scores_],
    }
    return _finite(description)


def _finite(description: dict[str, Any]) -> dict[str, Any]:
    """Replace infinity and NaN by None, because JSON has neither."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v
        for k, v in description.items()
    }
