"""Public and synthetic data with known clusters. The tests use the synthetic sets too."""

from __future__ import annotations

import io
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits, load_sample_image

DATA = Path(os.environ.get("STREAMGMM_DATA", Path(__file__).parents[2] / "shared" / "data"))
_UNLABELLED = {"acidity": 2, "galaxies": 4, "baudry41": 6}
_WRITE_R_TABLES = """
for (package in c("datasets", "MASS", "boot", "cluster", "lattice", "nlme", "rpart", "survival"))
  for (name in sub(" .*", "", data(package = package)$results[, "Item"]))
    if (is.data.frame(table <- getExportedValue(package, name)))
      write.csv(Filter(is.numeric, as.list(table)), paste0(name, ".csv"), row.names = FALSE)
"""
_IN_OTHER_SETS = "iris crabs fgl Boston Insurance biopsy Melanoma melanoma urine mammals"


class Labelled(NamedTuple):
    """``labels`` may be None. The label 0 of a public set is noise, and is not scored."""

    X: Any
    labels: Any
    k: int


def labelled(X: Any, labels: Any) -> Labelled:
    return Labelled(np.asarray(X, float), np.asarray(labels), len(set(labels) - {0}))


def clustering_set(name: str) -> Labelled:
    table = pd.read_csv(DATA / "clustering" / f"{name}.csv.gz")
    if name in _UNLABELLED:
        return Labelled(table.to_numpy(float), None, _UNLABELLED[name])
    return labelled(table.drop(columns="label"), table.label)


def franti_set(name: str) -> Labelled:
    return labelled(*(np.loadtxt(DATA / f"sipu_{name}.{part}.gz") for part in ("data", "labels0")))


def digits() -> Labelled:
    X, labels = load_digits(return_X_y=True)
    return labelled(X, labels + 1)


def zeros(seed: int, n: int = 1000) -> Labelled:
    """60% exact zeros, beside clusters at 10 and 20."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat([0, 1, 2], [3 * n // 5, n // 5, n // 5]))
    values = 10.0 * groups + (groups > 0) * rng.normal(size=len(groups))
    return labelled(values[:, None], groups + 1)


def few_rows(seed: int, n: int = 45, d: int = 10) -> Labelled:
    """Three clusters that are at least 50 sds apart."""
    rng = np.random.default_rng(seed)
    centres = np.linalg.qr(rng.normal(size=(d, 3)))[0].T * rng.uniform(40, 60, (3, 1))
    groups = np.arange(n) % 3
    return labelled(centres[groups] + rng.normal(size=(n, d)), groups + 1)


def _three_clusters(rng: np.random.Generator, n: int, side: float, sd: float) -> Labelled:
    groups = rng.integers(3, size=n)
    centres = side * np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]]) + rng.random(2)
    return labelled(centres[groups] + sd * rng.normal(size=(n, 2)), groups + 1)


def one_hot(seed: int, n: int = 900, levels: int = 3) -> Labelled:
    """Three clear clusters beside a category that has nothing to do with them."""
    rng = np.random.default_rng(seed)
    X, labels, _ = _three_clusters(rng, n, 10.0, 1.0)
    return labelled(np.c_[X, np.eye(levels)[rng.integers(levels, size=n)]], labels)


def rounded(seed: int, n: int = 1500) -> Labelled:
    """Three clusters 3.6 apart with sd 0.6, recorded as integers."""
    X, labels, _ = _three_clusters(np.random.default_rng(seed), n, 3.6, 0.6)
    return labelled(X.round(), labels)


def every_set() -> Iterator[tuple[str, Labelled]]:
    paths = sorted((DATA / "clustering").glob("*.csv.gz"))
    if not paths:
        raise SystemExit(f"{DATA} holds no clustering sets. Set STREAMGMM_DATA.")
    for name in (path.name.removesuffix(".csv.gz") for path in paths):
        yield name, clustering_set(name)
    for name in "s1", "s2", "a3", "unbalance":
        yield name, franti_set(name)
    yield "digits", digits()
    yield "zeros", zeros(0)
    for n, d in (24, 5), (45, 10), (90, 20):
        yield f"{n} × {d}", few_rows(0, n, d)
    yield "one-hot", one_hot(0)
    yield "rounded", rounded(0)


def _from_r(expression: str, label: str | None = None, k: int = 3) -> Labelled:
    command = ["Rscript", "-e", f"write.csv(na.omit({expression}), row.names = FALSE)"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    table = pd.read_csv(io.StringIO(text))
    if label is None:
        return Labelled(table.select_dtypes("number").to_numpy(float), None, k)
    return labelled(
        table.drop(columns=label).select_dtypes("number"), table[label].factorize()[0] + 1
    )


def held_back_sets() -> Iterator[tuple[str, Labelled]]:
    """Real sets that played no part in the design. They need R, with MASS, boot and mclust."""
    yield "zeros: Boston", _from_r("subset(MASS::Boston, select = -black)")
    yield "zeros: Insurance", _from_r("MASS::Insurance[c('Holders', 'Claims')]")
    yield "integers: biopsy", _from_r("MASS::biopsy[-1]", "class")
    yield (
        "integers: crimtab",
        _from_r("with(as.data.frame(crimtab), cbind(Var1, Var2)[rep(seq(Freq), Freq), ])"),
    )
    yield "flags: Melanoma", _from_r("MASS::Melanoma", "status")
    yield "flags: nodal", _from_r("boot::nodal[-1]", "r")
    yield "few rows: Cushings", _from_r("MASS::Cushings[1:21, ]", "Type")
    yield "few rows: urine", _from_r("boot::urine", "r")
    yield "heavy tails: mammals", _from_r("MASS::mammals")
    yield "heavy tails: GvHD", _from_r("mclust::GvHD.pos", k=5)
    pixels = load_sample_image("flower.jpg")[::6, ::6].reshape(-1, 3)
    yield "pixels: flower", Labelled(pixels.astype(float), None, 8)


def r_tables() -> Iterator[tuple[str, Labelled]]:
    """The numbers in every table that comes with R and has 40 distinct rows, or 1,200 of its rows.

    Columns that count the rows, are constant, or lack a fifth of their values are left out.
    """
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-"], input=_WRITE_R_TABLES, text=True, cwd=folder, check=True)
        for path in sorted(Path(folder).glob("*.csv")):
            table = pd.read_csv(path)
            table = table.loc[:, (table.isna().mean() < 0.2) & (table.diff()[1:] != 1).any()]
            table = table.replace([np.inf, -np.inf], np.nan).dropna()
            table = table.sample(min(len(table), 1200), random_state=0)
            X = table.loc[:, table.nunique() > 1].to_numpy(float)
            is_new = path.stem not in _IN_OTHER_SETS.split()
            if is_new and X.size and len(np.unique(X, axis=0)) >= 40:
                yield path.stem, Labelled(X, None, 3)
