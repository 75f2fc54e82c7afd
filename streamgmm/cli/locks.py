"""Keep a command from writing over its inputs, or over a file that another is writing."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from streamgmm.core.exceptions import InputError
from streamgmm.grouped.saving import holds_groups
from streamgmm.io import files, system
from streamgmm.storage import document


@contextlib.contextmanager
def sole_writer(path: str) -> Iterator[None]:
    """Lock a model file, and delete the incomplete files that an earlier writer left.

    The operating system releases the lock when the process ends, even after a crash.
    """
    files.check_writable(path)
    lock = filelock.FileLock(_lock_path(path))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another streamgmm process is writing {path}. Stop it, or use another file."
        ) from None
    try:
        files.remove_partials(path)
        yield
    finally:
        lock.release()


def check_model_target(path: str) -> None:
    """Refuse a path that holds anything but an earlier model, or that a stream is writing."""
    files.check_writable(path)
    is_free = os.path.isfile(path) and (not os.path.getsize(path) or document.model_format(path))
    if os.path.exists(path) and not (is_free or holds_groups(path)):
        raise InputError(
            f"{path} exists and is not a streamgmm model. Choose another path, or delete it."
        )
    if os.path.exists(_lock_path(path)):
        with sole_writer(path):
            pass


def _lock_path(path: str) -> str:
    return os.path.realpath(path) + ".lock"


def check_distinct(path: str | None, others: Sequence[str]) -> None:
    """Refuse an output ``path`` if writing it would change one of the ``others``."""
    if path and is_within(path, others):
        raise InputError(f"{path} is given for two purposes. Choose another path for one.")


def is_within(path: str, others: Sequence[str]) -> bool:
    """Return whether writing ``path`` would change one of the ``others``, or remove it."""
    mine, theirs = _identities(path), map(_identities, others)
    return any(mine[-1] in each or each[-1] in mine for each in theirs)


def _identities(path: str) -> list[object]:
    """Return an identity for each folder above ``path``, and last for ``path`` itself.

    A file can have several names, so its identity is its inode. A path that does not exist yet is
    identified by its parent and its name.
    """
    real = Path(os.path.realpath(system.without_file_scheme(path)))
    identities: list[object] = []
    identity: object = None
    for step in *reversed(real.parents), real:
        identity = identity, system.folded(step.name or step.anchor)
        with contextlib.suppress(OSError):
            status = step.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else identity
        identities.append(identity)
    return identities
