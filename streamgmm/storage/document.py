"""Reads and writes documents. A document is a dict that starts with its format and version."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from streamgmm._version import __version__
from streamgmm.core.exceptions import InputError
from streamgmm.io import system
from streamgmm.io.files import PathLike, naming, replacing
from streamgmm.storage.codec import Codec, array_as_json, entry
from streamgmm.storage.migrations import Document, current_version, migrated

T = TypeVar("T")

MODEL, CHECKPOINT = "streamgmm-model", "streamgmm-checkpoint"
GROUPS, MONITOR = "streamgmm-groups", "streamgmm-monitor"
MIXTURE, STATISTICS = "streamgmm-mixture", "streamgmm-statistics"  # in pickles only
_HEAD_BYTES = 200  # This is enough to find the format, which is a file's first entry.
# An editor may put these before the first "{": byte order marks, UTF-16 zero bytes and white space.
_LEADING_BYTES = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"
_NOUNS = {
    MODEL: "model",
    GROUPS: "grouped model",
    MONITOR: "monitor",
    CHECKPOINT: "checkpoint",
    MIXTURE: "mixture",
    STATISTICS: "statistics",
}


def wrap(its_format: str, entries: dict[str, Any]) -> Document:
    """Return a document with these entries, after its format and version."""
    envelope = {"format": its_format, "version": current_version(), "written_by": __version__}
    return envelope | entries


def unwrap(document: Document, expected: str, build: Callable[[Document], T], name: object) -> T:
    """Check the format and version, migrate the document, and return ``build(document)``.

    ``name`` is what error messages call the file.
    """
    found, version = document.get("format"), document.get("version")
    if found != expected:
        other = f"a {_NOUNS[found]}, " if isinstance(found, str) and found in _NOUNS else ""
        raise InputError(f"{name} is {other}not a streamgmm {_NOUNS[expected]} file.")
    if isinstance(version, int) and version > current_version():
        raise InputError(
            f"{name} has format version {version}, from a newer streamgmm; "
            f"this one ({__version__}) reads up to version {current_version()}. Upgrade streamgmm."
        )
    try:
        return build(migrated(document))
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"{name} is damaged: {str(error).rstrip('.')}.") from None


def with_lists(document: Document) -> Document:
    """Return the document with a list in place of each iterator, so that it can be pickled."""
    return {key: list(v) if isinstance(v, Iterator) else v for key, v in document.items()}


def decoded(document: Document, key: str, codec: Codec) -> Any:
    """Return the value of the entry ``key``, decoded by ``codec``."""
    return codec.decode(entry(document, key, "the file"), key)


def as_json(value: Any) -> str:
    return json.dumps(value, allow_nan=False, default=array_as_json)


def write(path: PathLike, document: Document) -> None:
    """Replace the file atomically. Each top-level entry starts a line, so people can read it."""
    if Path(path).expanduser().is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    with naming(path), replacing(path) as partial, open(partial, "w", encoding="ascii") as file:
        for i, (key, value) in enumerate(document.items()):
            file.write((",\n" if i else "{\n") + as_json(key) + ": ")
            file.writelines(_in_lines(value) if isinstance(value, Iterator) else [as_json(value)])
        file.write("\n}\n")
        file.flush()
        system.sync(file)


def _in_lines(items: Iterator[Any]) -> Iterator[str]:
    """Yield the JSON text of a list, one item per line, with one item in memory at a time."""
    yield "["
    for i, item in enumerate(items):
        yield (",\n" if i else "\n") + as_json(item)
    yield "\n]"


def model_format(path: PathLike) -> str | None:
    """Return the format of a saved model, grouped model or monitor; None for any other path."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        return None
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    return next((each for each in (MODEL, GROUPS, MONITOR) if f'"{each}"'.encode() in head), None)


def read(path: PathLike, expected: str, build: Callable[[Document], T]) -> T:
    """Read a file that must have the ``expected`` format, and return ``build(document)``."""
    noun, target = _NOUNS[expected], Path(path).expanduser()
    if not target.is_file():
        raise FileNotFoundError(f"There is no {noun} file at {path}.")
    with open(target, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if not head.lstrip(_LEADING_BYTES).startswith(b"{"):
            raise InputError(
                f"{path} is {'not' if head else 'empty, and not'} a streamgmm {noun} file."
            )
        try:
            document = json.loads(head + file.read())
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is damaged or cut short: it is not valid JSON ({error})."
            ) from None
    return unwrap(document, expected, build, path)
