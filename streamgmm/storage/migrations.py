"""Brings a document of any released format version up to the current one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from streamgmm.core.exceptions import InputError

Document = dict[str, Any]

# The first function turns version 1 into version 2, and so on. Each takes a document of any format,
# and returns a new one. Once released, a migration never changes.
MIGRATIONS: list[Callable[[Document], Document]] = []


def current_version() -> int:
    return len(MIGRATIONS) + 1


def migrated(document: Document) -> Document:
    """Return the document converted from its own format version to the current one."""
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"its version is {version!r}")
    for migration in MIGRATIONS[version - 1 :]:
        document = migration(document)
    return document
