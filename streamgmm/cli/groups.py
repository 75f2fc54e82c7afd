"""What the command prints about the models of many groups."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

from streamgmm.access import grouped_state_of, models_of
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.grouped.outcomes import failures_remark
from streamgmm.mixture import text
from streamgmm.mixture.classes import components_of, labels_of

_MOST_SHOWN = 12


def summary(model: GroupedMixture) -> tuple[list[list[str]], list[str]]:
    """Return a table of the first groups, and lines of text. The first line is its title."""
    state, models = grouped_state_of(model), models_of(model)
    failures = list(models.failures())
    rows: list[list[str]] = []
    for key, estimator in itertools.islice(model.models_.items(), _MOST_SHOWN):
        mixture, n_rows = estimator.mixture_, estimator.n_rows_
        header, *body = text.component_table(components_of(mixture), labels_of(mixture))
        parts = [text.shortened(str(part)) for part in (key if isinstance(key, tuple) else [key])]
        rows = rows or [[*map(text.shortened, state.key_names), *header, "rows"]]
        rows.append([*parts, *body[0], f"{n_rows:,}"])
        rows += [[*[""] * len(parts), *fields, ""] for fields in body[1:]]
    count = len(models) - len(failures)
    by = ", ".join(state.key_names)
    lines = [f"Mixtures of {count:,} group{'s' * (count != 1)}, by {by} (mean ± sd)"]
    if count > _MOST_SHOWN:
        lines.append(f"These are the first {_MOST_SHOWN}. --json prints all.")
    passes = f"  Passes: {state.n_passes}." if state.n_passes else ""
    lines.append(f"Rows: {state.n_rows:,}.{passes}")
    if skipped := (state.source or {}).get("n_skipped"):
        lines.append(f"Skipped messages: {skipped:,}.")
    if failures and not state.n_passes:
        lines.append(f"Keys with too few distinct rows for a model, so far: {len(failures):,}.")
    elif failures:
        lines.append(failures_remark(len(failures), len(models), failures))
    return rows, lines


def description(
    model: GroupedMixture, describe: Callable[[GaussianMixture], dict[str, Any]]
) -> dict[str, Any]:
    """Return what ``--json`` prints. ``describe`` gives the entries for one group's model."""
    state = grouped_state_of(model)
    return {
        "by": state.key_names,
        "features": list(map(str, state.feature_names)),
        "n_rows": state.n_rows,
        "n_passes": state.n_passes,
        "n_skipped": (state.source or {}).get("n_skipped", 0),
        "groups": [{"key": key, **describe(each)} for key, each in model.models_.items()],
        "failures": [{"key": key, "reason": why} for key, why in model.failures_.items()],
    }
