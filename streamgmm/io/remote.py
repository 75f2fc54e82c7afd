"""Opens URLs, retries failed requests, and explains failed reads without showing secrets."""

from __future__ import annotations

import contextlib
import importlib
import random
import re
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from types import ModuleType
from typing import Any, TypeVar

from streamgmm.core.exceptions import InputError

T = TypeVar("T")
ErrorTypes = type[Exception] | tuple[type[Exception], ...]

_ATTEMPTS = 7  # The waits double each time, and add up to about six seconds.
_FIRST_WAIT = 0.1
_TEMPORARY_STATUSES = 408, 425, 429
_REFUSING_STATUSES = 401, 403
_PERMANENT_ERRORS = FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError
_NETWORK_PACKAGES = "aiohttp", "botocore", "aiobotocore", "gcsfs", "urllib3", "requests"
# This names the optional install (pip's extra) that each URL scheme needs.
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "http": "http", "https": "http"}


def is_url(path: str) -> bool:
    return "://" in path


def redact(text: str) -> str:
    """Return ``text`` without the user, password and query of any URL in it."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _missing_extra(purpose: str, extra: str) -> ImportError:
    """Return the error that says which optional dependencies to install for this ``purpose``."""
    return ImportError(
        f"{purpose} needs the '{extra}' extra. "
        f"In streamgmm's source folder, run: pip install '.[{extra}]'"
    )


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _missing_extra(purpose, extra) from error


def filesystem(path: str, options: dict[str, Any] | None) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, with its cache cleared, and the path within it."""
    from fsspec.core import url_to_fs

    try:
        with input_errors(f"Cannot open {path}"):
            system, inner = url_to_fs(path, **(options or {}))
    except ImportError as error:
        if (protocol := path.partition("://")[0]) in _EXTRAS:
            raise _missing_extra(f"Reading {protocol}://", _EXTRAS[protocol]) from error
        raise
    system.invalidate_cache()
    return system, inner


@contextlib.contextmanager
def input_errors(context: str, kinds: ErrorTypes = ValueError) -> Iterator[None]:
    """Turn a library's error of these ``kinds`` into an ``InputError`` with this ``context``."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(redact(f"{context}: {error}")) from None


def reading(name: str, action: Callable[[], T]) -> T:
    """Run ``action``. If ``name`` is a URL, retry temporary errors and explain other ones."""
    if not is_url(name):
        return action()
    try:
        return retrying(action)
    except Exception as error:
        if isinstance(error, ValueError | ImportError) and not _is_from_network(error):
            raise
        raise read_failure(name, error) from None


def _is_from_network(error: BaseException) -> bool:
    return type(error).__module__.startswith(_NETWORK_PACKAGES)


def _cause(error: BaseException) -> BaseException:
    """Return the real error. fsspec reports any failure to open an HTTP file as "not found"."""
    hidden = error.__cause__ or error
    is_disguised = type(hidden).__module__.startswith("aiohttp") or isinstance(hidden, TimeoutError)
    return hidden if isinstance(error, FileNotFoundError) and is_disguised else error


def is_transient(error: BaseException) -> bool:
    """Return whether an error may be temporary, so that trying again may help."""
    error = _cause(error)
    if isinstance(error, _PERMANENT_ERRORS):
        return False
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int):
        return status >= 500 or status in _TEMPORARY_STATUSES
    if "Credentials" in type(error).__name__:
        return False
    return isinstance(error, OSError) or _is_from_network(error)


def waits() -> Iterator[float]:
    """Yield the seconds to wait before each retry. They vary, so workers do not retry together."""
    jitter = random.SystemRandom()
    return (_FIRST_WAIT * 2**attempt * jitter.uniform(0.5, 1.5) for attempt in range(_ATTEMPTS - 1))


def retrying(action: Callable[[], T]) -> T:
    """Call ``action``, and call it again after each temporary error, up to a limit."""
    for wait in waits():
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(wait)
    return action()


def read_failure(what: str, error: BaseException) -> OSError:
    """Return an error for a failed read of ``what``, with no secrets in its message.

    Raise it ``from None``, because the original error may hold secrets.
    """
    error = _cause(error)
    status = getattr(error, "status", None)
    if isinstance(error, FileNotFoundError) or status == HTTPStatus.NOT_FOUND:
        return FileNotFoundError(redact(f"Cannot read {what}: it is not found."))
    cause = (
        f"HTTP status {status}" if isinstance(status, int) else f"{type(error).__name__}: {error}"
    )
    if isinstance(error, PermissionError) or status in _REFUSING_STATUSES:
        advice = " Credentials go in storage_options (--storage-options)." if is_url(what) else ""
        return PermissionError(redact(f"Cannot read {what}: not authorised ({cause}).{advice}"))
    return OSError(redact(f"Cannot read {what} ({cause})."))
