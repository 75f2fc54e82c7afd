"""What the sources of brokers share: from payloads to rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text.json_lines import as_text
from streamgmm.inputs.text.records import JsonRecords, decoded
from streamgmm.sources.base import Batch, Request, StreamSource

_MAX_PAYLOAD = 2**20  # bytes
_OVERSIZED = "\0"  # stands in for such a payload


class Message(NamedTuple):
    """Its ``envelope`` is what the broker knows of it, which can serve as a key or a time."""

    id: Any
    payload: str
    envelope: Mapping[str, Any]


def text_of(payload: bytes) -> str:
    return payload.decode("utf-8-sig", "replace") if len(payload) <= _MAX_PAYLOAD else _OVERSIZED


class MessageSource(StreamSource):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._records = JsonRecords(self.selection, self.reporter.say, request.sequence)

    def _id_of(self, message: Message, fields: dict[str, Any]) -> Any:
        """None for a repeat. Raises ``ValueError`` for a message that is to be skipped."""
        return message.id

    def _where(self, message: Message) -> str:
        return f"{self.id_name} {message.id}"

    def _rows(self, messages: Sequence[Message]) -> Batch | None:
        """None while these are too few to show the features. They must then be given again."""
        parsed: list[dict[str, Any] | ValueError] = list(map(_fields, messages))
        if not self._records.is_ready([each for each in parsed if isinstance(each, dict)]):
            return None
        rows, ids, texts = [], [], []
        for message, fields in zip(messages, parsed, strict=True):
            try:
                if isinstance(fields, ValueError):
                    raise fields
                if (name := self._id_of(message, fields)) is None:
                    continue
                rows.append(self._records.values(fields))
            except ValueError as error:
                self.reporter.skip(self._where(message), str(error))
                continue
            ids.append(name)
            texts.append([self._carried(message, fields, str(n)) for n in self.selection.carried])
        self.features = self._records.features
        self.has_unsaved |= bool(messages)
        columns = [pa.array(each, pa.string()) for each in zip(*texts, strict=True)]
        return self.batch(self._records.table(rows), ids, columns)

    def _carried(self, message: Message, fields: dict[str, Any], name: str) -> str:
        """The topic is always the broker's. Any other name is the payload's, if it has it."""
        is_own = name in fields and name != "topic"
        return as_text(fields[name] if is_own else message.envelope.get(name))


def _fields(message: Message) -> dict[str, Any] | ValueError:
    """JSON, or bare numbers with commas, semicolons or blanks between them."""
    if message.payload == _OVERSIZED:
        return InputError(f"it is longer than the limit of {_MAX_PAYLOAD:,} bytes")
    text = message.payload.strip()
    if not text.startswith(("{", "[")):
        text = "[" + re.sub(r"\s*[,;]\s*|\s+", ",", text) + "]"
    try:
        return decoded(text)
    except ValueError as error:
        return error
