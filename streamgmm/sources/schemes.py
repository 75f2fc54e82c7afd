"""Choose and open the right kind of stream source for a path or a URL."""

from __future__ import annotations

import os
import pkgutil
from dataclasses import replace

from streamgmm.core.exceptions import InputError
from streamgmm.inputs import paths
from streamgmm.inputs.dispatch import TEXT, ZARR
from streamgmm.io import remote
from streamgmm.sources.base import Request, StreamSource

# Each value names a module of this folder, which is imported on first use, and a class in it.
# An address with none of these schemes is a file or a store, and its format decides.
SCHEMES = {
    "mqtt": "mqtt:MqttSource",
    "mqtts": "mqtt:MqttSource",
    "kafka": "kafka:KafkaSource",
}


def open_source(request: Request) -> StreamSource:
    address = request.address
    name = SCHEMES.get(address.partition("://")[0]) if remote.is_url(address) else None
    if name is None:
        address, name = _source_by_format(request)
    source_class: type[StreamSource] = pkgutil.resolve_name(f"streamgmm.sources.{name}")
    return source_class(replace(request, address=address))


def _source_by_format(request: Request) -> tuple[str, str]:
    """Return the path of the one file or store at the address, and the class that streams it."""
    (path, found), *others = paths.expand(request.address, request.selection.storage_options)
    if not others and found is ZARR:
        return path, "zarr_tail:ZarrTail"
    if not others and found is TEXT and not remote.is_url(path):
        if path != "-" and os.path.isfile(path):
            return path, "files:FileSource"
        return path, "lines:PipeSource" if request.state_path else "lines:LineSource"
    urls = ", ".join(f"{each}://" for each in SCHEMES)
    raise InputError(
        "A stream's source is -, one local CSV or JSON Lines file, a zarr store, "
        f"or a URL that starts with one of {urls}."
    )
