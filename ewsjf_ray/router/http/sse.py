"""Server-sent events: cutting a stream into whole ones, and reading and writing their JSON."""

import json
import re
from typing import Any

import orjson

Json = dict[str, Any]

DONE = b"data: [DONE]\n\n"
_EVENT = re.compile(rb".*?(?:\r?\n\r?\n|\r\r)", re.DOTALL)
_EVENT_ENDS = (b"\n\n", b"\n\r\n", b"\r\r")


def whole_and_partial(data: bytes) -> tuple[bytes, bytes]:
    """Cuts after the last whole event."""
    ends = (at + len(end) for end in _EVENT_ENDS if (at := data.rfind(end)) >= 0)
    cut = max(ends, default=0)
    return data[:cut], data[cut:]


def split(data: bytes) -> list[bytes]:
    """Each event with its blank line, and then whatever is left over, which may be empty."""
    if b"\r" in data:
        events, at = [], 0
        while match := _EVENT.match(data, at):
            events.append(match[0])
            at = match.end()
        return [*events, data[at:]]
    *whole, rest = data.split(b"\n\n")
    return [*(event + b"\n\n" for event in whole), rest]


def data_of(event: bytes) -> bytes | None:
    """None for a comment."""
    lines = [line[5:] for line in event.splitlines() if line.startswith(b"data:")]
    return b"\n".join(lines).strip() if lines else None


def object_in(data: bytes | None) -> Json:
    """Empty unless the data is a JSON object."""
    if not data:
        return {}
    try:
        try:
            fields = orjson.loads(data)
        except orjson.JSONDecodeError:
            # Python's parser also takes NaN and lone surrogates.
            fields = json.loads(data)
    except (ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}


def dumps(fields: Json) -> bytes:
    """Without spaces, as vLLM writes it. Unlike orjson, this keeps NaN and lone surrogates."""
    return json.dumps(fields, separators=(",", ":")).encode()


def event(fields: Json) -> bytes:
    """As the chat and completion routes write one."""
    return b"data: %b\n\n" % dumps(fields)


def named_event(fields: Json) -> bytes:
    """As `/v1/messages` and `/v1/responses` write one: its `type` is its name too."""
    return b"event: %b\n%b" % (fields["type"].encode(), event(fields))
