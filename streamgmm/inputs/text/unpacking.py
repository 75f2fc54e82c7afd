"""Open the text inside a compressed file, a zip archive or a spreadsheet."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
from typing import IO, Any

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_expansion, check_held
from streamgmm.inputs.columns.selection import join_names
from streamgmm.io.remote import input_errors

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"


def unpacked(stream: IO[bytes], name: str) -> IO[bytes]:
    """Return a stream of the decompressed content, or the same stream if it is not compressed."""
    head = stream.read(16)
    stream.seek(0)
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, head):
            return opener(stream)  # type: ignore[no-any-return]
    if not head.startswith(_ZIP):
        return stream
    try:
        with input_errors(f"{name} is damaged or cut short", (zipfile.BadZipFile, ValueError)):
            return _open_archive(stream, name)
    except RuntimeError as error:  # It has a password, or a rare method of compression.
        raise InputError(f"{name} cannot be unpacked: {error}. Unpack it first.") from None


def _open_archive(stream: IO[bytes], name: str) -> IO[bytes]:
    """Open the one table in a zip file. ``zipfile`` never reads past the sizes checked here."""
    archive = zipfile.ZipFile(stream)
    size = sum(each.file_size for each in archive.infolist())
    check_expansion(stream.seek(0, 2), size, name)
    names = [each for each in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", each)]
    if any(each.startswith("xl/") for each in names):
        from streamgmm.inputs.text.spreadsheets import as_text

        check_held(size, name, "Save it as CSV.")
        return as_text(stream, name)
    if "content.xml" in names:
        raise InputError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) != 1:
        raise InputError(
            f"{name} is an archive of {len(names)} files: {join_names(names)}. "
            f"Choose among them as in 'zip://*.csv::{name}'."
        )
    return archive.open(names[0])
