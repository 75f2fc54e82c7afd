"""From bytes as people save them to lines of text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
from typing import IO, Any

MAX_LINE = 2**22  # characters
LENIENT = "streamgmm-legacy"  # the name of the error handler below

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 read as Windows-1252. Numbers are ASCII in every code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT, _as_legacy)


def peek(stream: IO[bytes], size: int) -> bytes:
    head = stream.read(size)
    stream.seek(0)
    return head


def decompressed(stream: IO[bytes]) -> IO[bytes]:
    """``stream``, unpacked if its first bytes say that it is compressed."""
    head = peek(stream, 8)
    for magic, opener in _COMPRESSIONS.items():
        if head.startswith(magic):
            return opener(stream)  # type: ignore[no-any-return]
    return stream


def encoding_of(head: bytes, name: str) -> str:
    """UTF-8 unless the first bytes show otherwise."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{name} is a spreadsheet or an archive. Save or unpack it as CSV.")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise ValueError(f"{name} is not text, zarr, Parquet, NetCDF, .npy or an image.")
    return "utf-8-sig"


def as_text(stream: IO[bytes], name: str) -> IO[str]:
    """Text with every kind of line end read as a newline."""
    stream = decompressed(stream)
    encoding = encoding_of(peek(stream, 512), name)
    return io.TextIOWrapper(stream, encoding, LENIENT, newline=None)  # type: ignore[type-var]


def read_lines(text: IO[str], size: int, name: str) -> str:
    """Whole lines, about ``size`` characters of them."""
    chunk = text.read(size)
    if chunk and not chunk.endswith("\n"):
        chunk += text.readline(MAX_LINE + 1)
        if len(chunk) - chunk.rfind("\n", 0, -1) - 2 >= MAX_LINE:
            raise ValueError(f"{name} has a line longer than the limit of {MAX_LINE:,} characters.")
    return chunk
