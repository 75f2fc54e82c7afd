"""The base class of sources that read messages from a broker. It turns payloads into rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text.records import BadMessageError, Fields, JsonRecords, decode, text_column
from streamgmm.sources.base import Batch, Request, StreamSource

_MAX_PAYLOAD = 2**20  # bytes
_OVERSIZED = "\0"  # This text replaces a longer payload.


class Message(NamedTuple):
    """One message from a broker. Its ``id`` is a Kafka partition and offset, or an MQTT topic."""

    id: Any
    payload: str
    envelope: Mapping[str, Any]  # what the broker adds, which can serve as a key or a time


def text_of(payload: bytes) -> str:
    """Decode a payload as UTF-8. One that is too long becomes a marker, and is skipped later."""
    return payload.decode("utf-8-sig", "replace") if len(payload) <= _MAX_PAYLOAD else _OVERSIZED


class MessageSource(StreamSource):
    """The base of the MQTT and Kafka sources. It turns their messages into batches of rows."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._records = JsonRecords(self.selection, self.reporter.say, request.sequence)

    def _id_of(self, message: Message, fields: Fields) -> Any:
        """Return the id of a message's row, or None for a repeat. An ``InputError`` skips it."""
        return message.id

    def _describe(self, message: Message) -> str:
        """Return the words that identify a message in a warning."""
        return f"{self.id_name} {message.id}"

    def _batch_of(self, messages: Sequence[Message]) -> Batch | None:
        """Return the messages' rows, or None if more messages are needed to choose the features.

        After None, the caller must give the same messages again, together with the new ones.
        """
        decoded: dict[int, Any] = dict(enumerate(_decode(each.payload) for each in messages))
        if not self._records.is_ready(decoded):
            return None
        ids = {}

        def is_new(i: int, fields: Fields) -> bool:
            ids[i] = self._id_of(messages[i], fields)
            return ids[i] is not None

        def skip(i: int, error: InputError) -> None:
            self.reporter.skip(self._describe(messages[i]), str(error))

        def passthrough(name: str, i: int) -> Any:
            """Return message ``i``'s key or time: from the payload, or else from the envelope."""
            is_in_payload = name in decoded[i] and name != "topic"  # The broker's topic wins.
            return decoded[i][name] if is_in_payload else messages[i].envelope.get(name)

        rows = self._records.rows_of(decoded, skip, is_new)
        self.features = self._records.choice.names if self._records.choice else None
        self.has_unsaved |= bool(messages)
        texts = [
            text_column(passthrough(str(n), i) for i in rows) for n in self.selection.keys_and_time
        ]
        return self.batch(self._records.table_of(rows), [ids[i] for i in rows], texts)

    def saved(self) -> None:
        self.has_unsaved = self.needs_saving = False


def _decode(payload: str) -> Fields | BadMessageError:
    """Decode JSON, or bare numbers with commas, semicolons or blanks between them."""
    if payload == _OVERSIZED:
        return BadMessageError(f"is longer than the limit of {_MAX_PAYLOAD:,} bytes")
    text = payload.strip()
    if not text.startswith(("{", "[")):
        text = "[" + re.sub(r"\s*[,;]\s*|\s+", ",", text) + "]"
    return decode(text)
