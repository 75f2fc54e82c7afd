"""The envelope that every saved file shares, and atomic replacement."""

from __future__ import annotations

import contextlib
import glob
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from streamgmm._version import __version__

T = TypeVar("T")
PathLike = str | os.PathLike[str]

MODEL, CHECKPOINT = "streamgmm-model", "streamgmm-checkpoint"
FORMAT_VERSION = 1
_NOUNS = {MODEL: "model", CHECKPOINT: "checkpoint"}


def check_writable(path: PathLike) -> None:
    """Fail now, and not when hours of work are to be saved."""
    target = Path(path).expanduser().resolve()
    if "://" in os.fspath(path):
        raise ValueError("Output goes to a local or mounted path, not to a URL.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is not writable.")


def partial_path(target: Path, tag: str) -> Path:
    return target.with_name(f".{target.name}.{tag}.partial")


def remove_partials(path: PathLike) -> None:
    """Clear what killed writers left. Only for a caller that holds the file's lock."""
    target = Path(path).expanduser().resolve()
    for leftover in target.parent.glob(partial_path(Path(glob.escape(target.name)), "*").name):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A hidden path to write a file or folder at. It takes ``path``'s place only once complete."""
    check_writable(path)
    target = Path(path).expanduser().resolve()
    partial, former = (partial_path(target, uuid.uuid4().hex[:8]) for _ in range(2))
    try:
        yield partial
        if partial.is_dir() and target.exists():  # a folder cannot be renamed over another
            target.rename(former)
        elif target.is_file():
            shutil.copymode(target, partial)
        partial.replace(target)
        _sync_folder(target.parent)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for leftover in partial, former:
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
