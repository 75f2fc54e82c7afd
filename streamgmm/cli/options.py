"""The flags that commands share, and how they are parsed. Imports are light, for a quick --help."""

from __future__ import annotations

import contextlib
import csv
import json
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

POSITIVE, COUNT = click.FloatRange(0, min_open=True), click.IntRange(1)


def option(flags: str, metavar: str | None, help: str, **settings: Any) -> Decorator:
    """Declare an option. ``flags`` is like "-k --components n_components": click's names for it."""
    has_default = settings.get("default") is not None
    return click.option(
        *flags.split(), metavar=metavar, help=help, show_default=has_default, **settings
    )


def switch(flags: str, help: str, **settings: Any) -> Decorator:
    """Declare an option that takes no value."""
    return option(flags, None, help, is_flag=True, **settings)


def choice(flag: str, choices: str, help: str) -> Decorator:
    """Declare an option that takes one of the ``choices``, which are separated by spaces."""
    return option(flag, None, help, type=click.Choice(choices.split()))


def parsed(
    flags: str, metavar: str, help: str, parse: Callable[[Any], Any], advice: str = "", **more: Any
) -> Decorator:
    """Declare an option whose text goes through ``parse``. If that fails, show the ``advice``."""

    def callback(_context: Any, _parameter: Any, text: Any) -> Any:
        try:
            return None if text in (None, ()) else parse(text)
        except (ValueError, csv.Error):  # The text is not shown, because it may hold a secret.
            raise click.BadParameter(advice) from None

    return option(flags, metavar, help, callback=callback, **more)


def names(
    flag: str, help: str, convert: Callable[[list[str]], Any] = list, metavar: str = "A,B,…"
) -> Decorator:
    """Declare an option that takes names with commas between them, and may be repeated."""

    def parse(texts: tuple[str, ...]) -> Any:
        rows = (next(csv.reader([text], skipinitialspace=True)) for text in texts)
        found = [name.strip() for row in rows for name in row]
        return convert(found) if found else None

    return parsed(flag, metavar, help, parse, "give names with commas between them.", multiple=True)


def number(flag: str, metavar: str, help: str) -> Decorator:
    """Declare an option that takes a number, or text such as "6h" that the library will check."""

    def parse(text: str) -> float | str:
        for number_type in int, float:
            with contextlib.suppress(ValueError):
                return number_type(text)
        return text

    return parsed(flag, metavar, help, parse)


def sizes(metavar: str, help: str, required: bool = False) -> Decorator:
    """Declare -k for a command that can choose the number of components."""

    def parse(text: str) -> int | range | str:
        if text == "auto":
            return text
        low, colon, high = text.partition(":")
        if not (low + high).isdecimal() or not 1 <= int(low) <= int(high if colon else low):
            raise ValueError
        return range(int(low), int(high) + 1) if colon else int(low)

    advice = "give a positive number, a range such as 2:12, or auto."
    return parsed("-k --components n_components", metavar, help, parse, advice, required=required)


def parse_fixed(texts: tuple[str, ...]) -> dict[str, Any]:
    """Parse the values of --fixed: "means=0,2" becomes ``{"means": [0, 2]}``."""
    return {
        name: "all" if which in ("", "all") else list(map(int, which.split(",")))
        for name, _, which in (text.partition("=") for text in texts)
    }


def parse_differences(features: list[str]) -> list[str] | str:
    """Parse --differences, which is "auto", "none" or the names of features."""
    return "auto" if features == ["auto"] else [] if features == ["none"] else features


def _parse_errors(columns: list[str]) -> list[str] | float:
    """Parse --errors, which is one number for all values, or the names of columns."""
    with contextlib.suppress(ValueError):
        return float(",".join(columns))
    return columns


def _parse_json_object(text: str) -> dict[str, Any] | None:
    if not isinstance(value := json.loads(text or "{}"), dict):
        raise ValueError
    return value or None


def _parse_resolution(text: str) -> Any:
    """Parse --resolution, which is "auto", one number, or a number for each feature."""
    steps: list[Any] = [text] if text == "auto" else list(map(float, text.split(",")))
    return steps if len(steps) > 1 else steps[0]


def _together(*options: Decorator) -> Decorator:
    """Return one decorator that declares all of these options, in this order."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for each in reversed(options):
            command = each(command)
        return command

    return apply


reading = _together(
    names(
        "--columns",
        "The features, by name, position from 0, or inclusive range such as a:f. "
        "Default: the numeric ones.",
    ),
    names("--exclude", "Columns that are not features, such as an id."),
    switch(
        "--header/--no-header",
        "Whether a table's first row has the names. Default: found out.",
        default=None,
    ),
    option(
        "--skip-rows",
        "N",
        "Skip the first N lines of a table, before any header.",
        type=click.IntRange(0),
    ),
    names("--na-values", "Further codes for a missing value, such as -200."),
    choice("--decimal", ". ,", "The decimal mark, where a text file leaves it in doubt."),
    parsed(
        "--storage-options",
        "JSON",
        "Settings for a URL, which are passed to fsspec.",
        _parse_json_object,
        "give a JSON object, such as '{\"anon\": true}'.",
    ),
)
batch_reading = _together(
    switch(
        "--density",
        "Take a grid's or an image's coordinates as locations, and its values as weights.",
    ),
    reading,
    names("--sample-dims", "The dimensions of a grid that run over samples."),
)
errors = names(
    "--errors",
    "The columns of measurement errors: standard deviations, or the lower triangle of a "
    "covariance. Or one number, for every value.",
    _parse_errors,
)
auxiliary = _together(
    errors,
    option("--labels", "NAME", "The column of each row's component; -1 or empty if unknown."),
)
weights = option(
    "--weights", "NAME", "The column of sample weights; on a grid also cos(NAME), in degrees."
)
model = _together(
    parsed(
        "--covariance-type",
        "TYPE[,…]",
        "full (default), tied, diag, spherical, or an mclust code such as VEV. "
        "fit can choose among several, the four (auto), or all.",
        lambda text: [name.strip() for name in text.split(",")] if "," in text else text,
    ),
    parsed(
        "--resolution",
        "auto|X[,…]",
        "The step in which each column was recorded; 0 for none. Default: auto.",
        _parse_resolution,
        "give a number, one for each feature, or auto.",
    ),
    parsed(
        "--reg-covar",
        "auto|X",
        "A number to add to every variance. Default: auto, a floor.",
        lambda text: text if text == "auto" else float(text),
        "give a number, or auto.",
    ),
    option("--seed random_state", None, "Default: 0.", type=click.IntRange(0, 2**32 - 1)),
)
grouping = _together(
    names(
        "--by",
        "A model for each value of these columns or dimensions. Also: file; for MQTT, topic; "
        "for Kafka, key.",
    ),
    option("--max-groups", None, "With --by. Default: 100000.", type=COUNT),
)
source = _together(
    switch("--follow", "Wait for a file or a store to grow."),
    option("--time", "NAME", "The column of each row's time: a date, or seconds."),
    option("--sequence", "NAME", "MQTT: a field that rises on each topic, to learn a row once."),
    weights,
    reading,
)
saving = _together(
    option("--save-every", None, "Rows between saves.", type=COUNT, default=250_000),
    option(
        "--save-interval",
        None,
        "Seconds between saves. Default: 5, or more to spare the disk if rows are few.",
        type=POSITIVE,
    ),
)
cluster = _together(
    option("--scheduler", "ADDRESS", "Run on this dask.distributed cluster."),
    option("--workers", None, "Run on this many local worker processes.", type=COUNT),
)
as_json = switch("--json as_json", "Print one JSON object, not the table.")
plot = option("--plot", "FILE", "Save a picture (.png, .pdf or .svg).")
plotting = _together(
    plot, names("--plot-features", "The features to draw, by name or position. Default: all.")
)
quiet = switch("-q --quiet", "Show no progress.")


def given(**flags: Any) -> dict[str, Any]:
    """Return the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}
