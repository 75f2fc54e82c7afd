"""Open the source of a stream that an address means."""

from __future__ import annotations

import importlib
import os
from dataclasses import replace
from typing import NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.inputs import paths
from streamgmm.inputs.dispatch import TEXT, ZARR
from streamgmm.io import remote
from streamgmm.sources.base import Request, StreamSource


class Scheme(NamedTuple):
    """Names a subclass of ``StreamSource`` in this folder, which is imported on first use."""

    module: str
    name: str


# The keys are schemes of URLs. Any other address is a file or a store, and its format decides.
SCHEMES = {
    "mqtt": Scheme("mqtt", "MqttSource"),
    "mqtts": Scheme("mqtt", "MqttSource"),
    "kafka": Scheme("kafka", "KafkaSource"),
}
_LINES, _PIPE = Scheme("lines", "LineSource"), Scheme("lines", "PipeSource")
_FILE, _ZARR = Scheme("files", "FileSource"), Scheme("zarr_tail", "ZarrTail")


def open_source(request: Request) -> StreamSource:
    address = request.address
    scheme = SCHEMES.get(address.partition("://")[0]) if remote.is_url(address) else None
    if scheme is None:
        address, scheme = _source_by_format(request)
    module = importlib.import_module(f"streamgmm.sources.{scheme.module}")
    source: StreamSource = getattr(module, scheme.name)(replace(request, address=address))
    return source


def _source_by_format(request: Request) -> tuple[str, Scheme]:
    (path, found), *others = paths.expand(request.address, request.selection.storage_options)
    if not others and found is ZARR:
        return path, _ZARR
    if not others and found is TEXT and not remote.is_url(path):
        if path != "-" and os.path.isfile(path):
            return path, _FILE
        return path, _PIPE if request.state_path else _LINES
    urls = ", ".join(f"{each}://" for each in SCHEMES)
    raise InputError(
        "A stream's source is -, one local CSV or JSON Lines file, a zarr store, "
        f"or a URL that starts with one of {urls}."
    )
