"""The commands and their flags. Each imports its work only when it runs."""

from __future__ import annotations

import io
import os
import sys
import traceback
from typing import Any, NoReturn

import click

from streamgmm._version import __version__
from streamgmm.cli import options
from streamgmm.core.exceptions import InputError

_BUG, _MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141  # exit statuses
_POSITIVE = click.FloatRange(0, min_open=True)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="streamgmm")
def cli() -> None:
    """Fit Gaussian mixtures to weighted samples of any size. Start with: streamgmm demo"""


@cli.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "-k",
    "--components",
    "n_components",
    required=True,
    callback=options.sizes,
    metavar="8|2:12|auto",
    help="How many components, or a range to choose from.",
)
@click.option(
    "--criterion",
    type=click.Choice(["clusters", "bic", "icl"]),
    help="What chooses among sizes and covariance types. Default: clusters.",
)
@options.weights
@click.option(
    "--log-weights", metavar="NAME", help="The column of the weights' natural logarithms."
)
@options.errors
@options.labels
@options.density
@options.reading
@options.sample_dims
@options.missing(
    "raise", "drop", "marginalize", help="What to do about missing values. Default: raise."
)
@options.model
@click.option(
    "--background",
    is_flag=True,
    default=None,
    help="Add a uniform component for outliers, which get the label -1.",
)
@click.option(
    "--prior",
    type=click.FloatRange(0),
    metavar="ROWS",
    help="Shrink covariances toward the pooled one, with the strength of so many rows.",
)
@click.option("--start", metavar="MODEL", help="Start from the parameters in this model file.")
@click.option(
    "--fixed",
    multiple=True,
    callback=options.fixed,
    metavar="means=0,2",
    help="Hold the weights, means or covariances of these components, or of all, as in --start. "
    "May be repeated.",
)
@options.grouping
@click.option(
    "--algorithm",
    type=click.Choice(["auto", "em"]),
    help="auto (default) takes few passes; em is the plain iteration.",
)
@click.option("--tol", type=click.FloatRange(0), help="On the mean log-likelihood. Default: 1e-6.")
@click.option("--max-iter", type=click.IntRange(0), help="Default: 1000.")
@click.option("--n-init", type=click.IntRange(1), help="Independent searches. Default: 1.")
@click.option("--n-effective", type=_POSITIVE, help="The n of BIC.")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Save the model, or a grid's as .zarr. Replaces an earlier model, and nothing else.",
)
@options.as_json
@options.plot
@options.plot_features
@options.cluster
@click.option(
    "--sample-memory",
    metavar="SIZE",
    help="The most to keep of the rows, over all workers. Data within it is read once. "
    "Default: 512MB.",
)
@click.option(
    "--checkpoint",
    metavar="FILE",
    help="Save after every pass; run the same command again to resume.",
)
@options.quiet
def fit(**flags: Any) -> None:
    """Fit a mixture to files, stores or URLs.

    INPUT is zarr, Parquet, Feather, NetCDF, HDF5, .npy, .npz, a text table, JSON Lines, .xlsx or
    an image; a glob; or - for standard input.
    """
    from streamgmm.cli.fit import run

    run(**flags)


@cli.command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="A .zarr path or URL; or a .parquet, .csv or (for a grid) .nc path.",
)
@options.list_option("--keep", "A,B,…", "Input columns to copy to the output, such as id,time.")
@click.option("--probabilities", is_flag=True, help="Also write each component's probability.")
@click.option("--log-density", is_flag=True, help="Also write the log-density.")
@click.option("--tail-probability", is_flag=True, help="Also write how rare each row is.")
@click.option("--denoise", is_flag=True, help="Also write each true value's posterior mean and sd.")
@options.errors
@options.labels
@options.plot
@options.plot_features
@click.option("--overwrite", is_flag=True, help="Replace OUTPUT if it exists.")
@options.density
@options.reading
@options.sample_dims
@options.missing(
    "raise", "drop", "marginalize", help="Default: as in the fit. A dropped row gets the label -1."
)
@options.cluster
@options.quiet
def predict(**flags: Any) -> None:
    """Write the label of every row."""
    from streamgmm.cli.predict import run

    run(**flags)


@cli.command()
@click.argument("source")
@click.option(
    "-k",
    "--components",
    "n_components",
    type=click.IntRange(1),
    help="How many components. Needed for a new state.",
)
@click.option(
    "--state",
    required=True,
    metavar="FILE",
    help="The model file to keep current, and to resume from.",
)
@click.option(
    "--half-life",
    callback=options.extent,
    metavar="X|6h",
    help="The weight (rows, if unweighted), or with --time the time, "
    "after which a row counts half.",
)
@click.option(
    "--update-every",
    type=click.IntRange(1),
    help="Rows between M-steps. Default: a small share of the memory.",
)
@options.source
@options.errors
@options.missing(
    "drop", "marginalize", help="Skip incomplete rows (default), or learn from what they have."
)
@options.model
@options.grouping
@click.option(
    "--sample-memory",
    metavar="SIZE",
    help="With --by, the most that all keys' streams keep of their rows. Default: 512MB.",
)
@click.option(
    "--scores", metavar="FILE|-", help="Append each row's label and scores as JSON Lines."
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    default=1e-4,
    show_default=True,
    help="The tail probability below which a row is an anomaly.",
)
@options.saving
@options.as_json
@options.quiet
def stream(**flags: Any) -> None:
    """Keep a model current from a stream.

    SOURCE is - (standard input), a CSV, JSON Lines or .xlsx file, a zarr store,
    mqtt://HOST/TOPIC (mqtts:// for TLS) or kafka://HOST:PORT/TOPIC. Credentials come from the
    variables STREAMGMM_MQTT_USERNAME, STREAMGMM_MQTT_PASSWORD and STREAMGMM_KAFKA_*.
    """
    from streamgmm.cli.stream import run

    run(**flags)


def _rule(flag: str, metavar: str, help: str) -> options.Decorator:
    return click.option(flag, callback=options.extent, metavar=metavar, help=help)


@cli.command()
@click.argument("source")
@click.option("--state", metavar="FILE", help="The file to keep all in, and to resume from.")
@click.option(
    "--alarms",
    multiple=True,
    metavar="FILE|-|URL",
    help="Where alarms go as JSON; may be repeated. A URL is an MQTT or a Kafka topic. "
    "Default: standard output, and on a terminal in words.",
)
@click.option(
    "--metrics",
    "metrics_address",
    metavar="[HOST:]PORT",
    help="Serve Prometheus metrics, on loopback unless a host is given.",
)
@options.plot
@options.grouping
@_rule("--warm-up", "N", "A sensor's first rows, which show what is normal. Default: 400.")
@_rule("--threshold", "P", "The tail probability below which a row is abnormal. Default: 1e-6.")
@_rule("--window", "N", "The rows whose mean is judged too. Default: 10.")
@click.option(
    "--differences",
    multiple=True,
    callback=options.differences,
    metavar="auto|none|A,B,…",
    help="Features to judge by their change from row to row. Default: auto, those that drift.",
)
@_rule("--half-life", "N|6h", "The rows, or the time, after which one counts half. Default: 5000.")
@_rule("--accept-after", "N|6h|never", "A change that lasts so long is normal. Default: 3000.")
@_rule("--stuck-after", "auto|N|never", "The rows that a feature may keep one value for.")
@_rule("--silent-after", "auto|5min|never", "How long a sensor may send nothing.")
@click.option(
    "-k",
    "--components",
    "n_components",
    callback=options.sizes,
    metavar="3|1:4|auto",
    help="How many states a machine has, such as idle and working. Default: 1.",
)
@options.model
@options.source
@options.saving
@options.quiet
def monitor(**flags: Any) -> None:
    """Raise alarms on a stream. Try: streamgmm demo --sensors

    SOURCE is as for stream. It learns what is normal, and reports each episode that is not, with
    its cause.
    """
    from streamgmm.cli.monitor import run

    run(**flags)


@cli.command()
@click.argument("model")
@options.as_json
@options.plot
@options.plot_features
def show(**flags: Any) -> None:
    """Print a saved model."""
    from streamgmm.cli.report import show

    show(**flags)


@cli.command()
@click.option(
    "-o",
    "--output",
    default="streamgmm-demo",
    show_default=True,
    metavar="FOLDER",
    help="Where the store, the model and the picture go.",
)
@click.option("--rows", type=click.IntRange(1000), default=4_000_000, show_default=True)
@click.option("--sensors", is_flag=True, help="Instead, watch simulated pumps for their faults.")
@click.pass_context
def demo(context: click.Context, sensors: bool, output: str, rows: int) -> None:
    """Write a weighted zarr store, fit it, and compare with the truth."""
    if sensors:
        from streamgmm.cli import demo_sensors
        from streamgmm.cli.monitor import run as watch

        flags = monitor.make_context("monitor", demo_sensors.prepared(output), context).params
        watch(**flags, in_words=True)
    else:
        from streamgmm.cli.demo import run

        run(output, rows)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Report a user's mistake in one line, and a bug with its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's encoding may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli.main(arguments, prog_name="streamgmm", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "streamgmm"
        _report_mistake(f"{error.format_message()} See '{command} --help'.")
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes this for a user's Ctrl-D
            _report_bug(error.__cause__)
        click.echo("streamgmm: interrupted.", err=True)
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_PIPE_CLOSED)
    except (InputError, OSError, ImportError) as error:
        _report_mistake(str(error))
    except Exception as error:
        _report_bug(error)


def _report_mistake(message: str) -> NoReturn:
    _exit(_MISTAKE, f"streamgmm: error: {' '.join(message.splitlines())}")


def _report_bug(error: BaseException) -> NoReturn:
    lines = "".join(traceback.format_exception(error)).splitlines()
    _exit(_BUG, *lines, "streamgmm: this is a bug in streamgmm, and not a mistake in your input.")


def _exit(status: int, *lines: str) -> NoReturn:
    """Print the lines on standard error, without the secrets of URLs, and end the process."""
    from streamgmm.cli.terminal import Terminal
    from streamgmm.io.remote import redact

    screen = Terminal(quiet=False)
    for line in lines:
        screen.inform(redact(line))
    sys.exit(status)
