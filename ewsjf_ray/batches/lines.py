"""Reads the lines of a batch file.

A body is checked as JSON but never turned into Python objects. So it reaches its engine byte for
byte, and a line costs no more memory than a few times its length.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
from msgspec import Raw, Struct

from ewsjf_ray.vllm_api.routes import ROUTES, Format

ENDPOINTS = tuple(
    path for (_, path), route in ROUTES.items() if route.format and route.format is not Format.AUDIO
)
"""The queued routes that take JSON."""
MAX_NAME_BYTES = 4096
"""For a `custom_id`, as it is written in the file."""

# Files that were joined with `cat` have a byte-order mark at the start of each.
_BETWEEN_LINES = re.compile(rb"[ \t\r\n\xef\xbb\xbf]*")
_HALF_A_CHARACTER = re.compile(rb"\\ud[89ab][0-9a-f]{2}(?!\\ud[c-f])", re.IGNORECASE)
_ABSENT = Raw(b"")
_NOT_IN_A_BATCH = ("stream", "stream_options", "background")


class BadLine(ValueError):
    def __init__(self, code: str, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.param = param


class RawLine(NamedTuple):
    number: int
    """From 1, counting blank lines, as an editor does."""
    offset: int
    text: bytes | None
    """None if the line is over the limit."""


class Body(Struct):
    """The fields that a batch looks at. From `model` on, they are in the order of a prompt."""

    stream: Raw = _ABSENT
    background: Raw = _ABSENT
    model: Raw = _ABSENT
    cache_salt: Raw = _ABSENT
    tools: Raw = _ABSENT
    system: Raw = _ABSENT
    instructions: Raw = _ABSENT
    query: Raw = _ABSENT
    queries: Raw = _ABSENT
    text_1: Raw = _ABSENT
    state: Raw = _ABSENT
    documents: Raw = _ABSENT
    messages: Raw = _ABSENT
    prompt: Raw = _ABSENT
    input: Raw = _ABSENT
    token_ids: Raw = _ABSENT


class Line(NamedTuple):
    custom_id: str
    url: str
    body: Raw
    fields: Body

    @property
    def model(self) -> str | None:
        return _short_text(self.fields.model)

    def prompt_parts(self) -> list[Raw]:
        """The JSON of the fields that make the prompt, the earliest first."""
        parts = msgspec.structs.astuple(self.fields)
        return [part for part in parts[Body.__struct_fields__.index("model") :] if len(part)]

    def body_to_send(self) -> bytes:
        """A result is one whole reply, so a request for a stream or for a later one is dropped."""
        asked = (self.fields.stream, self.fields.background)
        if all(bytes(value) in (b"", b"false", b"null") for value in asked):
            return bytes(self.body)
        fields = msgspec.json.decode(self.body, type=dict[str, Raw])
        return msgspec.json.encode({k: v for k, v in fields.items() if k not in _NOT_IN_A_BATCH})


class _Envelope(Struct):
    custom_id: Raw = _ABSENT
    method: Raw = _ABSENT
    url: Raw = _ABSENT
    body: Raw = _ABSENT


_ENVELOPE = msgspec.json.Decoder(_Envelope)
_BODY = msgspec.json.Decoder(Body)


def split(chunks: Iterable[bytes], max_bytes: int) -> Iterator[RawLine]:
    """Yields each line that is not blank, from its first character up to its newline."""
    number, chunk_offset = 1, 0
    begun_at: int | None = None
    pieces: list[bytes] = []

    def ended(start: int, stop: int) -> RawLine:
        text = b"".join(pieces) if stop - start <= max_bytes else None
        pieces.clear()
        return RawLine(number, start, text)

    for chunk in chunks:
        at = 0
        while at < len(chunk):
            if begun_at is None:
                gap = _BETWEEN_LINES.match(chunk, at)
                assert gap
                number += chunk.count(b"\n", at, gap.end())
                at = gap.end()
                if at == len(chunk):
                    break
                begun_at = chunk_offset + at
            newline = chunk.find(b"\n", at)
            stop = len(chunk) if newline < 0 else newline
            if chunk_offset + stop - begun_at <= max_bytes:
                pieces.append(chunk[at:stop])
            if newline >= 0:
                yield ended(begun_at, chunk_offset + stop)
                begun_at = None
            at = stop
        chunk_offset += len(chunk)
    if begun_at is not None:
        yield ended(begun_at, chunk_offset)


def parse(text: bytes) -> Line:
    """Raises BadLine. Its message quotes nothing of a prompt."""
    envelope = _decode(text)
    for name in _Envelope.__struct_fields__:
        if not len(getattr(envelope, name)):
            raise BadLine("missing_required_parameter", f"The line has no {name}.", name)
    custom_id, url = _short_text(envelope.custom_id), _short_text(envelope.url)
    if not custom_id:
        message = f"custom_id must be a string in quotes, of 1 to {MAX_NAME_BYTES} bytes."
        raise BadLine("invalid_custom_id", message, "custom_id")
    if (_short_text(envelope.method) or "").upper() != "POST":
        raise BadLine("invalid_method", 'method must be "POST".', "method")
    if url is None or url not in ENDPOINTS:
        message = "url must be a queued route that takes JSON, such as /v1/chat/completions."
        raise BadLine("invalid_url", message, "url")
    try:
        return Line(custom_id, url, envelope.body, _BODY.decode(envelope.body))
    except (msgspec.DecodeError, RecursionError):
        raise BadLine("invalid_body", "body must be a JSON object.", "body") from None


def _decode(text: bytes) -> _Envelope:
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in text[:2]:
        raise BadLine("invalid_encoding", "The text is UTF-16. Save the file as UTF-8.")
    try:
        if not text.isascii():
            text.decode()
        return _ENVELOPE.decode(text)
    except UnicodeDecodeError as error:
        message = f"Byte {error.start + 1} of the line is not UTF-8. Save the file as UTF-8."
        raise BadLine("invalid_encoding", message) from None
    except msgspec.ValidationError:
        cause = "It is not an object, but an array or a single value"
    except msgspec.DecodeError as error:
        cause = str(error)
        if _HALF_A_CHARACTER.search(text):
            cause = "It has half of a surrogate pair, as a cut emoji does"
        elif b"}\r{" in text:
            cause = "The file's lines end in CR alone, and need LF or CRLF"
    except RecursionError:
        cause = "It is nested too deeply"
    raise BadLine("invalid_json_line", f"Each line must be one whole JSON object. {cause}.")


def _short_text(value: Raw) -> str | None:
    try:
        return msgspec.json.decode(value, type=str) if len(value) <= MAX_NAME_BYTES else None
    except msgspec.DecodeError:
        return None
