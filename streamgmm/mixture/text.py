"""Shows components as text, for terminals, reprs and notebooks."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence

import numpy as np

from streamgmm.core.arrays import variances_of
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.mixture.layout import aligned, first_that_fits, with_transpose

_LONGEST_NAME = 40
_MOST_COMPONENTS, _MOST_FEATURES, _REPR_WIDTH = 20, 40, 80
_MOST_HTML_COMPONENTS, _MOST_HTML_FEATURES = 64, 12


def printable(text: str) -> str:
    """Replace control characters with escape codes, so that a terminal cannot act on them."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def shortened(name: str) -> str:
    """Return a printable name for a table or a plot. A long name loses its middle."""
    name = printable(name)
    half = _LONGEST_NAME // 2  # Keep the end too, because similar names often differ there.
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def with_unit(name: str, unit: str | None) -> str:
    return f"{shortened(name)} ({shortened(str(unit))})" if unit else shortened(name)


def feature_labels(features: Sequence[str] | None, n_features: int) -> list[str]:
    return [shortened(name) for name in features or [f"x{j}" for j in range(n_features)]]


def mean_and_sd(mean: float, sd: float) -> str:
    """Return "mean ± sd", both rounded to the third significant digit of the standard deviation."""
    place = math.floor(math.log10(sd)) - 2
    figures = max(math.floor(math.log10(max(abs(mean), sd))) - place + 1, 3)
    if figures > 11 or (mean == 0 and place < -7):
        return f"{mean:.10g} ± {sd:.2g}"
    if -8 <= place <= 4:
        return f"{mean:z.{max(-place, 0)}f} ± {sd:.{max(-place, 0)}f}"
    return f"{mean:.{figures - 1}e} ± {sd:.2e}"


def component_table(mixture: Components, features: Sequence[str] | None) -> list[list[str]]:
    """Return a header, and each component's index, weight, and mean ± sd of every feature."""
    sds = np.sqrt(variances_of(mixture.covariances))
    table = [["", "weight", *feature_labels(features, mixture.n_features)]]
    for k, weight in enumerate(mixture.weights):
        shown = f"{weight:.4f}" if weight >= 1e-3 else f"{weight:.1e}"
        table.append([str(k), shown, *map(mean_and_sd, mixture.means[k], sds[k])])
    if background := mixture.background:
        table.append(
            [
                "-1",
                f"{background.weight:.4f}",
                *map(_range_text, background.centre, background.widths),
            ]
        )
    return table


def _range_text(centre: float, width: float) -> str:
    """Return "low to high" for the range that the background covers in one feature."""
    low, high = (mean_and_sd(centre + side * width, width).split()[0] for side in (-0.5, 0.5))
    return f"{low} to {high}"


def title(mixture: Components) -> str:
    k, d = mixture.means.shape
    background = ", and a background" if mixture.background else ""
    if not isinstance(mixture, Gaussians):
        return f"Mixture of {k} {mixture.family.name!r} in {d} feature{'s' * (d > 1)}{background}"
    return (
        f"Mixture of {k} Gaussian{'s' * (k > 1)} in {d} feature{'s' * (d > 1)}, "
        f"{mixture.family.name} covariance{background}"
    )


def _abridged(table: list[list[str]], rows: int, columns: int) -> list[list[str]]:
    """Cut a table to ``rows`` components and ``columns`` features, and mark each cut with "…"."""
    if len(table[0]) > columns + 2:
        table = [[*row[: columns + 2], "…"] for row in table]
    if len(table) > rows + 1:
        table = [*table[: rows + 1], ["…"] * len(table[0])]
    return table


def as_text(mixture: Components, features: Sequence[str] | None) -> str:
    """Return a title and the table of components, with as many features as fit on a screen."""
    whole = component_table(mixture, features)
    for n_features in range(min(mixture.n_features, _MOST_FEATURES), 0, -1):
        table = _abridged(whole, _MOST_COMPONENTS, n_features)
        if lines := first_that_fits(with_transpose(table), _REPR_WIDTH):
            break
    return "\n".join([title(mixture), *(lines or aligned(table))])


def as_html(mixture: Components, features: Sequence[str] | None) -> str:
    whole = component_table(mixture, features)
    header, *body = _abridged(whole, _MOST_HTML_COMPONENTS, _MOST_HTML_FEATURES)

    def line(fields: list[str], tag: str) -> str:
        tagged = "".join(f"<{tag}>{html.escape(field)}</{tag}>" for field in fields)
        return f"<tr>{tagged}</tr>"

    rows = "".join(line(fields, "td") for fields in body)
    return (  # The classes keep MathJax away from names with dollar signs.
        f'<table class="tex2jax_ignore mathjax_ignore">'
        f"<caption>{title(mixture)} (mean ± sd)</caption>"
        f"<thead>{line(header, 'th')}</thead><tbody>{rows}</tbody></table>"
    )
