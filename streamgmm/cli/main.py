"""The commands, flags and exit statuses. A command imports its module late, for a quick --help."""

from __future__ import annotations

import io
import os
import sys
import traceback
from typing import Any, NoReturn

import click

from streamgmm._version import __version__
from streamgmm.cli import options
from streamgmm.cli.options import COUNT, POSITIVE, choice, names, number, option, parsed, switch
from streamgmm.core.exceptions import InputError

_BUG, _MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141  # exit statuses


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="streamgmm")
def cli() -> None:
    """Fit Gaussian mixtures to weighted samples of any size. Start with: streamgmm demo"""


@cli.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.sizes("8|2:12|auto", "How many components, or a range to choose from.", required=True)
@choice(
    "--criterion",
    "clusters bic icl",
    "What chooses among sizes and covariance types. Default: clusters.",
)
@options.weights
@option("--log-weights", "NAME", "The column of the weights' natural logarithms.")
@options.auxiliary
@options.batch_reading
@choice("--missing", "raise drop marginalize", "What to do about missing values. Default: raise.")
@options.model
@switch("--background", "Add a uniform component for outliers, with the label -1.", default=None)
@option(
    "--prior",
    "ROWS",
    "Shrink covariances toward the pooled one, with the strength of so many rows.",
    type=click.FloatRange(0),
)
@option("--start", "MODEL", "Start from the parameters in this model file.")
@parsed(
    "--fixed",
    "means=0,2",
    "Hold the weights, means or covariances of these components, or of all, as in --start. "
    "May be repeated.",
    options.parse_fixed,
    "give it as means=0,2 or covariances=all.",
    multiple=True,
)
@options.grouping
@choice("--algorithm", "auto em", "auto (default) takes few passes; em is the plain iteration.")
@option("--tol", None, "On the mean log-likelihood. Default: 1e-6.", type=click.FloatRange(0))
@option("--max-iter", None, "Default: 1000.", type=click.IntRange(0))
@option("--n-init", None, "Independent searches. Default: 1.", type=COUNT)
@option("--n-effective", None, "The number of observations, for BIC.", type=POSITIVE)
@option(
    "-o --output",
    "FILE",
    "Save the model, or a grid's as .zarr. Replaces an earlier model, and nothing else.",
)
@options.as_json
@options.plotting
@options.cluster
@option(
    "--sample-memory",
    "SIZE",
    "The most to keep of the rows, over all workers. Data within it is read once. Default: 512MB.",
)
@option("--checkpoint", "FILE", "Save after every pass; run the same command again to resume.")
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
@option(
    "-o --output",
    "FILE",
    "A .zarr path or URL; or a .parquet, .csv or (for a grid) .nc path.",
    required=True,
)
@names("--keep", "Input columns to copy to the output, such as id,time.")
@switch("--probabilities", "Also write each component's probability.")
@switch("--log-density", "Also write the log-density.")
@switch("--tail-probability", "Also write how rare each row is.")
@switch("--denoise", "Also write each true value's posterior mean and sd.")
@options.auxiliary
@options.plotting
@switch("--overwrite", "Replace OUTPUT if it exists.")
@options.batch_reading
@choice(
    "--missing",
    "raise drop marginalize",
    "Default: as in the fit. A dropped row gets the label -1.",
)
@options.cluster
@options.quiet
def predict(**flags: Any) -> None:
    """Write the label of every row."""
    from streamgmm.cli.predict import run

    run(**flags)


@cli.command()
@click.argument("source")
@option("-k --components n_components", None, "How many components, for a new state.", type=COUNT)
@option("--state", "FILE", "The model file to keep current, and to resume from.", required=True)
@number(
    "--half-life",
    "X|6h",
    "The weight (rows, if unweighted), or with --time the time, after which a row counts half.",
)
@option(
    "--update-every",
    None,
    "Rows between M-steps. Default: a small share of the memory.",
    type=COUNT,
)
@options.source
@options.errors
@choice("--missing", "drop marginalize", "Skip incomplete rows (default), or learn from them too.")
@options.model
@options.grouping
@option(
    "--sample-memory",
    "SIZE",
    "With --by, the most that all keys' streams keep of their rows. Default: 512MB.",
)
@option("--scores", "FILE|-", "Append each row's label and scores as JSON Lines.")
@option(
    "--threshold",
    None,
    "The tail probability below which a row is an anomaly.",
    type=click.FloatRange(0, 1),
    default=1e-4,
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


@cli.command()
@click.argument("source")
@option("--state", "FILE", "The file to save the monitor in, and to resume from.")
@option(
    "--alarms",
    "FILE|-|URL",
    "Where alarms go as JSON; may be repeated. A URL is an MQTT or a Kafka topic. "
    "Default: standard output, and on a terminal in words.",
    multiple=True,
)
@option(
    "--metrics metrics_address",
    "[HOST:]PORT",
    "Serve Prometheus metrics, on loopback unless a host is given.",
)
@options.plot
@options.grouping
@number("--warm-up", "N", "A sensor's first rows, which show what is normal. Default: 400.")
@number("--threshold", "P", "The tail probability below which a row is abnormal. Default: 1e-6.")
@number("--window", "N", "The rows whose mean is judged too. Default: 10.")
@names(
    "--differences",
    "Features to judge by their change from row to row. Default: auto, those that drift.",
    options.parse_differences,
    metavar="auto|none|A,B,…",
)
@number("--half-life", "N|6h", "The rows, or the time, after which one counts half. Default: 5000.")
@number("--accept-after", "N|6h|never", "A change that lasts so long is normal. Default: 3000.")
@number("--stuck-after", "auto|N|never", "The rows that a feature may keep one value for.")
@number("--silent-after", "auto|5min|never", "How long a sensor may send nothing.")
@options.sizes("3|1:4|auto", "How many states a machine has, such as idle and working. Default: 1.")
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
@options.plotting
def show(**flags: Any) -> None:
    """Print a saved model."""
    from streamgmm.cli.report import show

    show(**flags)


@cli.command()
@option("-o --output", "FOLDER", "Where the store, model and picture go.", default="streamgmm-demo")
@option("--rows", None, "How many points to write.", type=click.IntRange(1000), default=4_000_000)
@switch("--sensors", "Instead, watch simulated pumps for their faults.")
@click.pass_context
def demo(context: click.Context, sensors: bool, output: str, rows: int) -> None:
    """Write a weighted zarr store, fit it, and compare with the truth."""
    from streamgmm.cli.demo import run, write_pumps

    if sensors:
        flags = monitor.make_context("monitor", write_pumps(output), context).params
        context.invoke(monitor, **flags, in_words=True)
    else:
        run(output, rows)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Report a user's mistake in one line, and a bug with its traceback."""
    # The encoding of a pipe may lack some letters of a column's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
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
        if isinstance(error.__cause__, EOFError):  # click mistakes any EOFError for Ctrl-D.
            _report_bug(error.__cause__)
        click.echo("streamgmm: interrupted.", err=True)
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:  # Discard the remaining output, or Python fails again at exit.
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
