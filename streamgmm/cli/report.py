"""A model on standard output, as a table or as JSON; and ``streamgmm show``."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Collection, Iterator
from typing import Any

from rich.cells import cell_len
from rich.console import Console

from streamgmm.access import grouped_state_of, state_of
from streamgmm.batch.model_selection import ModelScore
from streamgmm.cli import groups, pictures, sensors
from streamgmm.cli.terminal import say, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.estimator import GaussianMixture
from streamgmm.estimator.state import StreamState, reading_in
from streamgmm.grouped import GroupedMixture
from streamgmm.loading import load
from streamgmm.mixture import layout, text
from streamgmm.mixture.classes import labels_of
from streamgmm.monitor import Monitor

_PIPED_WIDTH = 120
_MOST_SCORES = 30
_MANY_TIMES = 10  # the rows: whole weights that sum to this may be no counts


def show(model: str, as_json: bool, plot: str | None, plot_features: list[str] | None) -> None:
    pictures.check(plot, plot_features)
    with terminal() as screen:
        loaded = load(model)
        if isinstance(loaded, Monitor):
            if plot:
                raise InputError("A monitor keeps no rows to draw. Give --plot to monitor itself.")
            _print_monitor(loaded, as_json)
            return
        print_model(loaded, as_json)
        if plot:
            pictures.save_overview(plot, loaded, plot_features)
            screen.inform(f"Saved {plot}")


def _print_monitor(monitor: Monitor, as_json: bool) -> None:
    if as_json:
        print(json.dumps(sensors.description(monitor)))
        return
    console = output_console()
    console.print(sensors.table(monitor))
    say(console, sensors.settings_line(monitor))


def output_console() -> Console:
    console = Console(highlight=False, markup=False, emoji=False)
    if not (console.is_terminal or "COLUMNS" in os.environ):
        console.width = _PIPED_WIDTH
    return console


def print_model(
    model: GaussianMixture | GroupedMixture, as_json: bool, warned: Collection[str] = ()
) -> None:
    """Remarks that were ``warned`` of are not repeated."""
    if isinstance(model, GroupedMixture):
        _print_groups(model, as_json, warned)
        return
    if as_json:
        print(json.dumps(_strict(_description(model))))
        return
    console = output_console()
    state = state_of(model)
    if (gaussians := state.mixture) is None:
        rows = f"{model.n_rows_:,} rows"
        say(console, f"No model yet: the stream's {rows} have too few distinct points.")
        return
    say(console, f"{text.title(gaussians)} (mean ± sd)", "bold")
    print_table(console, text.component_table(gaussians, labels_of(model.mixture_)), n_keys=2)
    if model.scores_:
        _print_scores(console, model.scores_)
    _say_unless_warned(console, [*_facts(model), *state.summary.remarks(state.features)], warned)


def _print_groups(model: GroupedMixture, as_json: bool, warned: Collection[str]) -> None:
    if as_json:
        print(json.dumps(groups.description(model, lambda each: _strict(_description(each)))))
        return
    console, (rows, lines) = output_console(), groups.summary(model)
    say(console, lines[0], "bold")
    if rows:
        print_table(console, rows, n_keys=len(grouped_state_of(model).by) + 2)
    _say_unless_warned(console, lines[1:], warned)


def _say_unless_warned(console: Console, lines: list[str], warned: Collection[str]) -> None:
    """The warning of a grouped fit joins several remarks, so a line may be part of one."""
    for line in lines:
        if not any(line in warning for warning in warned):
            say(console, line)


def print_table(console: Console, rows: list[list[str]], n_keys: int) -> None:
    rows = [list(map(text.printable, row)) for row in rows]
    header, *body = layout.within(rows, console.width, n_keys)
    rule = ("-" if console.options.ascii_only else "─") * min(cell_len(header), console.width)
    console.print("\n".join([header.rstrip(), rule, *map(str.rstrip, body), ""]), soft_wrap=True)


def _print_scores(console: Console, scores: list[ModelScore]) -> None:
    count, scores = len(scores), _telling(scores)
    columns = {
        "K": [str(row.n_components) for row in scores],
        "type": [str(row.covariance_type) for row in scores],
        "log-likelihood": [f"{row.log_likelihood:.6f}" for row in scores],
        "BIC": [f"{row.bic:,.1f}" for row in scores],
        "ICL": ["" if math.isnan(row.icl) else f"{row.icl:,.1f}" for row in scores],
        "": [_remark(row) for row in scores],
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


def _telling(scores: list[ModelScore]) -> list[ModelScore]:
    """All, if they are few; or else every size of the chosen type, and the best of each other."""
    if len(scores) <= _MOST_SCORES:
        return scores
    chosen = next((row.covariance_type for row in scores if row.chosen_by), None)
    best = {row.covariance_type: row for row in sorted(scores, key=lambda row: -row.bic)}
    return [row for row in scores if row.covariance_type == chosen or row in best.values()]


def _remark(row: ModelScore) -> str:
    if row.chosen_by:
        return f"chosen by {row.chosen_by}"
    if row.too_few_rows:
        return "too few rows"
    return "" if row.on_all_data else "estimated"


def _facts(model: GaussianMixture) -> Iterator[str]:
    state = state_of(model)
    summary, tally = state.summary, state.summary.tally
    total = model.total_weight_
    weight = f"{total:,.10g}" if 0 < total < math.inf else f"exp({_log_total_weight(model):.10g})"
    yield (
        f"Rows: {tally.n_rows:,}.  Total weight: {weight}.  Effective sample size: "
        f"{tally.kish_size:,.0f}."
    )
    if model.scores_ and model.n_effective_ > _MANY_TIMES * tally.n_used:
        yield (
            f"The scores take that weight for {model.n_effective_:,.0f} observations. "
            "If there were fewer, give --n-effective."
        )
    if isinstance(state, StreamState):
        length = model.half_life
        if isinstance(length, int | float):
            length = f"{length:g}"
        memory = f"half-life {length}" if model.half_life else "nothing forgotten"
        yield f"A stream, {memory}. Running mean log-likelihood: {summary.log_likelihood:.6f}."
        if skipped := (state.source or {}).get("n_skipped"):
            yield f"Skipped messages: {skipped:,}."
    else:
        ending = (
            f"Did not converge: {summary.stopped_short}" if summary.stopped_short else "Converged"
        )
        yield (
            f"Mean log-likelihood: {summary.log_likelihood:.6f}.  Passes: {model.n_passes_}. "
            f" {ending}."
        )


def _log_total_weight(model: GaussianMixture) -> float:
    tally = state_of(model).summary.tally
    return math.log(tally.weight) + tally.exponent * math.log(2) if tally.weight else -math.inf


def _description(model: GaussianMixture) -> dict[str, Any]:
    state = state_of(model)
    summary = state.summary
    features = list(state.features or map(str, range(model.n_features_in_)))
    fitted = state.mixture is not None
    return {
        **{
            name: getattr(model, f"{name}_").tolist() if fitted else None
            for name in ("weights", "means", "covariances")
        },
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
        "scores": [_strict(dataclasses.asdict(score)) for score in model.scores_],
    }


def _strict(description: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity and no NaN."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v
        for k, v in description.items()
    }
