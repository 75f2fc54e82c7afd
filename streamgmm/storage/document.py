"""The envelope that every saved file shares."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from streamgmm._version import __version__
from streamgmm.inputs.files import PathLike, replacing

T = TypeVar("T")

MODEL, CHECKPOINT = "streamgmm-model", "streamgmm-checkpoint"
FORMAT_VERSION = 1
_NOUNS = {MODEL: "model", CHECKPOINT: "checkpoint"}


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """One top-level entry a line, so that the parameters can be read by eye."""
    if Path(path).is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    entries = {"format": kind, "version": FORMAT_VERSION, "written_by": __version__, **content}
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items()
    ]
    with replacing(path) as partial, open(partial, "w", encoding="ascii") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
        file.flush()
        os.fsync(file.fileno())


def is_model(path: PathLike) -> bool:
    """Whether a file says at its start that it is a model."""
    with open(path, "rb") as file:
        return f'"{MODEL}"'.encode() in file.read(200)


def read(path: PathLike, kind: str, build: Callable[[dict[str, Any]], T]) -> T:
    """Check the envelope and ``build`` from the content, naming whatever is wrong."""
    noun, target = _NOUNS[kind], Path(path).expanduser()
    if not target.is_file():
        raise FileNotFoundError(f"There is no {noun} file at {path}.")
    with open(target, "rb") as file:
        head = file.read(64)
        if not head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{"):
            raise ValueError(
                f"{path} is {'not' if head else 'empty, and not'} a streamgmm {noun} file."
            )
        try:
            content = json.loads(head + file.read())
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{path} is damaged or cut short: it is not valid JSON ({error})."
            ) from None
    found, version = content.get("format"), content.get("version")
    if found != kind:
        other = f"a {_NOUNS[found]}, " if isinstance(found, str) and found in _NOUNS else ""
        raise ValueError(f"{path} is {other}not a streamgmm {noun} file.")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer streamgmm; "
            f"this one ({__version__}) reads up to version {FORMAT_VERSION}. Upgrade streamgmm."
        )
    try:
        if version != FORMAT_VERSION:
            raise ValueError(f"its version is {version!r}")
        return build(content)
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise ValueError(f"{path} is damaged: {str(error).rstrip('.')}.") from None
