"""Components as text, for terminals, reprs and notebooks."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence

import numpy as np

from streamgmm.core.arrays import variances_of
from streamgmm.core.gaussians import Gaussians

_LONGEST_NAME = 40


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal cannot act on them."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def feature_labels(features: Sequence[str] | None, n_features: int) -> list[str]:
    names = [printable(name) for name in features or [f"x{j}" for j in range(n_features)]]
    return [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in names
    ]


def mean_and_sd(mean: float, sd: float) -> str:
    """The mean to the digit that three figures of the sd reach."""
    place = math.floor(math.log10(sd)) - 2
    figures = max(math.floor(math.log10(max(abs(mean), sd))) - place + 1, 3)
    if figures > 11 or (mean == 0 and place < -7):
        return f"{mean:.10g} ± {sd:.2g}"
    if -8 <= place <= 4:
        return f"{mean:z.{max(-place, 0)}f} ± {sd:.{max(-place, 0)}f}"
    return f"{mean:.{figures - 1}e} ± {sd:.2e}"


def component_table(mixture: Gaussians, features: Sequence[str] | None) -> list[list[str]]:
    """A header, then each component's index, mixing weight and mean ± sd of every feature."""
    sds = np.sqrt(variances_of(mixture.covariances))
    return (
        [["", "weight", *feature_labels(features, mixture.n_features)]]
        + [
            [
                str(k),
                f"{weight:.4f}" if weight >= 1e-3 else f"{weight:.1e}",
                *map(mean_and_sd, mixture.means[k], sds[k]),
            ]
            for k, weight in enumerate(mixture.weights)
        ]
        + [
            ["-1", f"{box.weight:.4f}", *map(_span, box.centre, box.widths)]
            for box in [mixture.background]
            if box
        ]
    )


def _span(centre: float, width: float) -> str:
    low, high = (mean_and_sd(centre + side * width, width).split()[0] for side in (-0.5, 0.5))
    return f"{low} to {high}"


def title(mixture: Gaussians) -> str:
    k, d = mixture.means.shape
    return (
        f"Mixture of {k} Gaussian{'s' * (k > 1)} in {d} feature{'s' * (d > 1)}, "
        f"{mixture.kind.name} covariance{', and a background' * bool(mixture.background)}"
    )


def _abridged(table: list[list[str]], rows: int, columns: int) -> list[list[str]]:
    table = [row[: columns + 2] + ["…"] * (len(row) > columns + 2) for row in table]
    return table[: rows + 1] + [["…"] * len(table[0])] * (len(table) > rows + 1)


def as_text(mixture: Gaussians, features: Sequence[str] | None) -> str:
    table = _abridged(component_table(mixture, features), 20, 5)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([title(mixture), *("  ".join(map(str.rjust, row, widths)) for row in table)])


def as_html(mixture: Gaussians, features: Sequence[str] | None) -> str:
    header, *body = _abridged(component_table(mixture, features), 64, 12)

    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join(line(cells, "td") for cells in body)
    return (  # the classes keep MathJax off names with dollar signs
        f'<table class="tex2jax_ignore mathjax_ignore">'
        f"<caption>{title(mixture)} (mean ± sd)</caption>"
        f"<thead>{line(header, 'th')}</thead><tbody>{rows}</tbody></table>"
    )
