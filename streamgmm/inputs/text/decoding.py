"""Convert the bytes of a text file to UTF-8, and refuse a file that is not text."""

from __future__ import annotations

import codecs
import gzip
import lzma
import zipfile
import zlib
from typing import IO, Any

from streamgmm.core.exceptions import InputError
from streamgmm.io.remote import input_errors

LENIENT = "streamgmm-legacy"  # the name of the error handler below

_HEAD_BYTES = 512  # The encoding is found from this many first bytes.
_MIN_BYTES_WITHOUT_MARK = 8  # With fewer, UTF-16 that has no byte-order mark looks like noise.
_SKIP_BYTES = 2**20  # Seeking in UTF-16 or UTF-32 reads and discards this many bytes at a time.
_IDLE_LINE = 0xFF  # An idle serial line sends this byte as noise.
# These are the first bytes of files that are not text, each with the end of its message.
_NOT_TEXT = {
    (b"\x1f\x8b", b"\xfd7zXZ", b"PK\x03\x04"): (
        "compressed, or a spreadsheet. Give it as a file of its own"
    ),
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x04\x22\x4d\x18"): (
        "compressed by zstd, 7-Zip, RAR or LZ4. Unpack it first"
    ),
    (b"\xd0\xcf\x11\xe0",): "an old .xls or an encrypted workbook. Save it as .xlsx or CSV",
    (b"FEA1", b"\xff\xff\xff\xff"): "Feather 1 or an Arrow stream. Pass it as an Arrow table",
    (b"PAR1", b"ARROW1", b"\x93NUMPY", b"\x89HDF", b"CDF\x01", b"CDF\x02"): (
        "in a binary format that is read only from a file of its own. Unpack or save it first"
    ),
    (b"SQLite format", b"%PDF-", b"SIMPLE  =", b"GRIB\x00", b"MATLAB ", b"Obj\x01"): (
        "SQLite, PDF, FITS, GRIB, MATLAB or Avro. Open it with its own library, and pass that"
    ),
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML, and not a table",
}
_DAMAGE_ERRORS = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as Windows-1252. Numbers are ASCII in every code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT, _decode_as_cp1252)


def _wide_encoding(head: bytes) -> str | None:
    """Return the name of a UTF-16 or UTF-32 encoding, if the first bytes show one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    zeros_alternate = max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50
    if zeros_alternate and len(head) >= _MIN_BYTES_WITHOUT_MARK:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_binary(head: bytes) -> bool:
    """Return whether there are many control bytes. A table may have a stray NUL or two."""
    controls = sum(byte < 32 and byte not in b"\t\n\r" for byte in head)
    return b"\0" in head and controls > max(2, len(head) / 50)


class Utf8Stream:
    """Reads a text file, converting UTF-16 and UTF-32 to UTF-8. Other text is left unchanged.

    A ``live`` source, such as a serial line, may start with noise and still be text.
    """

    def __init__(self, stream: IO[bytes], name: str, live: bool = False) -> None:
        self._stream, self._name, self._live = stream, name, live
        self._knows_encoding = False
        self._ahead = b""  # transcoded, but not yet read
        self._decoder: codecs.IncrementalDecoder | None = None

    def read(self, size: int) -> bytes:
        """Return the next ``size`` stored bytes as UTF-8. The result is empty only at the end."""
        if data := self._ahead:
            self._ahead = b""
            return data
        while data := self._checking_damage(self._stream.read, size):
            if not self._knows_encoding:
                self._find_encoding(data[:_HEAD_BYTES])
            if self._decoder is None:
                return data
            if text := self._decoder.decode(data):
                return text.encode()
        return b""

    def read_at(self, start: int, size: int) -> bytes:
        """Return ``size`` bytes of the UTF-8 from ``start``. The next read follows them."""
        self._stream.seek(0)
        self._knows_encoding, self._ahead = False, b""
        data = self.read(_HEAD_BYTES)
        if self._decoder is None:
            self._checking_damage(self._stream.seek, start)
            return self.read(size)
        while len(data) < start + size and (more := self.read(_SKIP_BYTES)):
            passed = min(start, len(data))
            data, start = data[passed:] + more, start - passed
        self._ahead = data[start + size :]
        return data[start : start + size]

    def _find_encoding(self, head: bytes) -> None:
        """Set the decoder from the first bytes. Raise an error if they are not text."""
        for signatures, what in _NOT_TEXT.items():
            if head.startswith(signatures) and not (self._live and head[0] == _IDLE_LINE):
                raise InputError(f"{self._name} is {what}.")
        encoding = _wide_encoding(head)
        if encoding is None and _is_binary(head) and not self._live:
            raise InputError(f"{self._name} is not text, nor in a binary format that is read.")
        self._decoder = codecs.getincrementaldecoder(encoding)(LENIENT) if encoding else None
        self._knows_encoding = True

    def _checking_damage(self, action: Any, argument: int) -> Any:
        """Return ``action(argument)``, and explain any error from a decompressor."""
        with input_errors(f"{self._name} is damaged or cut short", _DAMAGE_ERRORS):
            return action(argument)
