"""The site: these pages, a reference from the docstrings, and a gallery from the examples."""

import re
import shutil
from pathlib import Path
from typing import Any

from streamgmm import __version__

project = html_title = "streamgmm"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, smartquotes = 3, False  # smart quotes would make --flags dashes
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator, DensityMixin"}
napoleon_use_ivar, napoleon_use_rtype, toc_object_entries_show_parents = True, False, "hide"

# An example runs in its own folder and writes files there, so the gallery runs copies.
_examples = Path(__file__).parent.parent / "build" / "examples"
shutil.rmtree(_examples, ignore_errors=True)
shutil.copytree(_examples.parents[1] / "examples", _examples)
sphinx_gallery_conf = {
    "examples_dirs": str(_examples),
    "gallery_dirs": "gallery",
    "filename_pattern": r"(?<!mqtt_monitor)\.py",  # that one needs a broker
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "notebook_extensions": set(),
    "capture_repr": (),
    "show_signature": False,
}
_GENERATED = {"Topics": ["gallery/index"], "Reference": ["reference"]}


def _add_navigation(_: Any, page: str, source: list[str]) -> None:
    """From the tables of the first page, which thus stays plain Markdown."""
    sections = re.split(r"^## ", source[0], flags=re.M)[1:] if page == "index" else []
    for heading, _, body in (each.partition("\n") for each in sections):
        pages = re.findall(r"\]\(([\w-]+)\.md\)", body) + _GENERATED.get(heading, [])
        source[0] += "\n".join(
            ["\n```{toctree}", ":hidden:", f":caption: {heading}", *pages, "```"]
        )


def _is_scikit_learns(_app: Any, _what: str, name: str, *_: Any) -> bool | None:
    return name.endswith(("_request", "_routing")) or None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_scikit_learns)
    app.connect("source-read", _add_navigation)
