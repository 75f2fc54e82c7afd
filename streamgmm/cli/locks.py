"""Keeps a command from writing over its inputs, or over a file that another is writing."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import filelock

from streamgmm.grouped.saving import holds_groups
from streamgmm.inputs import files
from streamgmm.storage import document


@contextlib.contextmanager
def sole_writer(path: str) -> Iterator[None]:
    """Hold a model file's lock. The system releases it however the process ends."""
    files.check_writable(path)
    lock = filelock.FileLock(_lock_path(path))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another streamgmm process is writing {path}. Stop it, or use another file."
        ) from None
    try:
        files.remove_partials(path)
        yield
    finally:
        lock.release()


def check_model_target(path: str) -> None:
    """A model may replace an earlier model, unless a stream is keeping that current."""
    files.check_writable(path)
    is_free = os.path.isfile(path) and (not os.path.getsize(path) or document.model_format(path))
    if os.path.exists(path) and not (is_free or holds_groups(path)):
        raise ValueError(
            f"{path} exists and is not a streamgmm model. Choose another path, or delete it."
        )
    if os.path.exists(_lock_path(path)):
        with sole_writer(path):
            pass


def _lock_path(path: str) -> str:
    return os.path.realpath(path) + ".lock"


def is_within(path: str, others: tuple[str, ...] | list[str]) -> bool:
    """Whether writing ``path`` would change one of the ``others``, or remove it."""
    mine = os.path.realpath(path) + os.sep
    theirs = [os.path.realpath(each.removeprefix("file://")) + os.sep for each in others]
    return any(mine.startswith(each) or each.startswith(mine) for each in theirs)
