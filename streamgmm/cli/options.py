"""Flags that commands share, and their parsing. Light imports only: --help must be quick."""

from __future__ import annotations

import contextlib
import csv
import json
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*options: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _names(_context: Any, _parameter: Any, values: tuple[str, ...]) -> list[str] | None:
    return [
        name.strip()
        for value in values
        for name in next(csv.reader([value], skipinitialspace=True))
    ] or None


def _errors(context: Any, parameter: Any, values: tuple[str, ...]) -> list[str] | float | None:
    names = _names(context, parameter, values)
    with contextlib.suppress(ValueError):
        return float(",".join(names or ()))
    return names


def _storage_options(_context: Any, _parameter: Any, text: str | None) -> Any:
    try:
        options = json.loads(text or "{}")
    except ValueError:
        options = None
    if not isinstance(options, dict):  # the text is not echoed: it may hold a secret
        raise click.BadParameter("give a JSON object, such as '{\"anon\": true}'.")
    return options or None


def sizes(_context: Any, _parameter: Any, text: str | None) -> int | range | str | None:
    if text is None or text == "auto":
        return text
    low, colon, high = text.partition(":")
    if not (
        low.isdecimal() and (high.isdecimal() or not colon) and 1 <= int(low) <= int(high or low)
    ):
        raise click.BadParameter("give a positive number, a range such as 2:12, or auto.")
    return range(int(low), int(high) + 1) if colon else int(low)


def _ridge(_context: Any, _parameter: Any, text: str | None) -> float | str | None:
    if text is None or text == "auto":
        return text
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter("give a number, or auto.") from None


def _resolution(_context: Any, _parameter: Any, text: str | None) -> Any:
    if text is None or text == "auto":
        return text
    try:
        steps = [float(each) for each in text.split(",")]
    except ValueError:
        raise click.BadParameter("give a number, one for each feature, or auto.") from None
    return steps if len(steps) > 1 else steps[0]


def _covariance_types(_context: Any, _parameter: Any, text: str | None) -> Any:
    return [name.strip() for name in text.split(",")] if text and "," in text else text


def extent(_context: Any, _parameter: Any, text: str | None) -> Any:
    """A number, or else text such as a duration, which the library will check."""
    for kind in int, float:
        with contextlib.suppress(ValueError, TypeError):
            return kind(text)  # type: ignore[arg-type]
    return text


def differences(context: Any, parameter: Any, values: tuple[str, ...]) -> Any:
    names = _names(context, parameter, values)
    if names == ["none"]:
        return []
    return "auto" if names == ["auto"] else names


def fixed(_context: Any, _parameter: Any, values: tuple[str, ...]) -> Any:
    held: dict[str, Any] = {}
    for name, _, which in (each.partition("=") for each in values):
        try:
            held[name] = "all" if which in ("", "all") else list(map(int, which.split(",")))
        except ValueError:
            raise click.BadParameter("give it as means=0,2 or covariances=all.") from None
    return held or None


def list_option(flag: str, metavar: str, help: str) -> Decorator:
    return click.option(flag, multiple=True, callback=_names, metavar=metavar, help=help)


def missing(*choices: str, help: str) -> Decorator:
    return click.option("--missing", type=click.Choice(choices), help=help)


reading = _together(
    list_option(
        "--columns",
        "A,B,…",
        "The features, by name, position from 0, or inclusive range such as a:f. "
        "Default: the numeric ones.",
    ),
    list_option("--exclude", "A,B,…", "Columns that are not features, such as an id."),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether a table's first row has the names. Default: found out.",
    ),
    click.option(
        "--skip-rows",
        type=click.IntRange(0),
        metavar="N",
        help="Pass over the first N lines of a table, before any header.",
    ),
    list_option("--na-values", "A,B,…", "Further codes for a missing value, such as -200."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, where a text file leaves it in doubt.",
    ),
    click.option(
        "--storage-options",
        callback=_storage_options,
        metavar="JSON",
        help="For a URL; passed to fsspec.",
    ),
)
sample_dims = list_option(
    "--sample-dims", "A,B,…", "The dimensions of a grid that run over samples."
)
density = click.option(
    "--density",
    is_flag=True,
    help="Take a grid's or an image's coordinates as locations, and its values as weights.",
)
errors = click.option(
    "--errors",
    multiple=True,
    callback=_errors,
    metavar="A,B,…",
    help="The columns of measurement errors: standard deviations, or the lower triangle of a "
    "covariance. Or one number, for every value.",
)
labels = click.option(
    "--labels", metavar="NAME", help="The column of each row's component; -1 or empty if unknown."
)
weights = click.option(
    "--weights",
    metavar="NAME",
    help="The column of sample weights; on a grid also cos(NAME), in degrees.",
)
model = _together(
    click.option(
        "--covariance-type",
        callback=_covariance_types,
        metavar="TYPE[,…]",
        help="full (default), tied, diag, spherical, or an mclust code such as VEV. "
        "fit can choose among several, the four (auto), or all.",
    ),
    click.option(
        "--resolution",
        callback=_resolution,
        metavar="auto|X[,…]",
        help="The step in which each column was recorded; 0 for none. Default: auto.",
    ),
    click.option(
        "--reg-covar",
        callback=_ridge,
        metavar="auto|X",
        help="A number to add to every variance. Default: auto, a floor.",
    ),
    click.option("--seed", "random_state", type=click.IntRange(0, 2**32 - 1), help="Default: 0."),
)
grouping = _together(
    list_option(
        "--by",
        "A,B,…",
        "A model for each value of these columns or dimensions. Also: file; for MQTT, topic; "
        "for Kafka, key.",
    ),
    click.option("--max-groups", type=click.IntRange(1), help="With --by. Default: 100000."),
)
source = _together(
    click.option("--follow", is_flag=True, help="Wait for a file or a store to grow."),
    click.option(
        "--time", metavar="NAME", help="The column of each row's time: a date, or seconds."
    ),
    click.option(
        "--sequence",
        metavar="NAME",
        help="MQTT: a field that rises on each topic, for exactly-once learning.",
    ),
    weights,
    reading,
)
saving = _together(
    click.option(
        "--save-every",
        type=click.IntRange(1),
        default=250_000,
        show_default=True,
        help="Rows between saves.",
    ),
    click.option(
        "--save-interval",
        type=click.FloatRange(0, min_open=True),
        help="Seconds between saves. Default: 5, or more to spare the disk if rows are few.",
    ),
)
cluster = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."),
    click.option(
        "--workers", type=click.IntRange(1), help="Run on this many local worker processes."
    ),
)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, not the table."
)
plot = click.option("--plot", metavar="FILE", help="Save a picture (.png, .pdf or .svg).")
plot_features = list_option(
    "--plot-features", "A,B,…", "The features to draw, by name or position. Default: all."
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")


def given(**flags: Any) -> dict[str, Any]:
    """The flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}
