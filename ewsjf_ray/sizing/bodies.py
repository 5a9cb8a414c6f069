"""Reads a request's JSON as leniently as vLLM does, in a bounded amount of memory."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import orjson
from pydantic import TypeAdapter, ValidationError

from ewsjf_ray.config import MIB
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.sizing.outline import Field, outline, too_deep, wide_text_bytes
from ewsjf_ray.sizing.turns import checkpoint

Json = dict[str, Any]

SMALL_BYTES = 32 * 1024
"""Whatever a body of this size holds, it is cheap to parse."""
WHOLE_BYTES = 2 * MIB
"""Past this, fields are parsed one by one, and not by the standard library's costly parser."""
MAX_WIDE_BYTES = 16 * MIB
"""Of text that is not ASCII. Parsing more would hold the interpreter for too long."""
LEAST_ALLOWANCE, MOST_ALLOWANCE = 20 * MIB, 96 * MIB
"""Memory for a body's parsed values, apart from their text: three times its size, within these."""
CONTAINER_BYTES, STRING_BYTES, LEAF_BYTES = 400, 60, 56
"""What Python takes for each. A container is copied on its way to the chat template."""

_BOOLEAN = TypeAdapter(bool)
_INTEGER = TypeAdapter(int)
_NAME = re.compile(rb'\s*+("(?:[^"\\]|\\.){0,256}+")\s*+:')
_OPENING = re.compile(rb"\s*+([{\[])")
_LONGEST_SCALAR_CHARS = 64


@dataclass(frozen=True, slots=True)
class Unread:
    """Stands for the value of a field that was too costly to parse."""

    outline: Field


def parse(body: bytes, max_depth: int) -> Json:
    """The body's fields. If they are too many to parse, the largest are `Unread`."""
    try:
        if len(body) <= SMALL_BYTES and body.count(b"{") + body.count(b"[") <= max_depth:
            fields = loads(body)
        else:
            fields = _parse_within_allowance(_as_utf8(body), max_depth)
    except RecursionError:
        raise too_deep(max_depth) from None
    except ValueError as error:
        message = f"The body is not valid JSON: {error}"
        raise RequestError(Outcome.INVALID_REQUEST, message) from None
    if not isinstance(fields, dict):
        raise RequestError(Outcome.INVALID_REQUEST, "The body must be a JSON object.")
    return fields


def loads(body: bytes | memoryview) -> Any:
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        pass
    # vLLM's parser, which also takes NaN, lone surrogates, a byte-order mark and UTF-16.
    return json.loads(bytes(body))


def with_fields(body: bytes, changes: Mapping[str, Any]) -> bytes:
    """A body that `parse` has accepted, with these fields set. The others keep their bytes."""
    body = _as_utf8(body)
    view = memoryview(body)
    kept = [view[body.find(b"{") + 1 : body.rfind(b"}")]]
    if b'"' not in body:
        kept = []
    elif any(orjson.dumps(name) in body for name in changes):
        fields = outline(body, max_depth=len(body))
        others = (field for field in fields if _name_of(body, field)[0] not in changes)
        kept = [view[field.start : field.stop] for field in others]
    added = json.dumps(dict(changes), separators=(",", ":")).encode()[1:]
    return b"".join([b"{", *(piece for each in kept for piece in (each, b",")), added])


def flag(value: object, default: bool = False) -> bool:
    """A boolean, also from `"true"` or `1`. What vLLM would refuse is left for it to refuse."""
    if not _is_short_scalar(value):
        return default
    try:
        return _BOOLEAN.validate_python(value)
    except ValidationError:
        return default


def integer(value: object) -> int | None:
    """A whole number, also from `"7"` or `7.0`."""
    if not _is_short_scalar(value):
        return None
    try:
        return _INTEGER.validate_python(value)
    except ValidationError:
        return None


def positive_integer(value: object) -> int | None:
    number = integer(value)
    return number if number and number > 0 else None


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def as_object(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def as_text(value: object) -> str:
    return value if isinstance(value, str) else ""


def objects_in(value: object) -> list[Json]:
    return [item for item in as_list(value) if isinstance(item, dict)]


def _is_short_scalar(value: object) -> bool:
    if isinstance(value, str):
        return len(value) <= _LONGEST_SCALAR_CHARS
    return isinstance(value, int | float)


def _as_utf8(body: bytes) -> bytes:
    if (encoding := json.detect_encoding(body)) == "utf-8":
        return body
    if encoding == "utf-8-sig":
        return body[3:]
    return body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")


def _parse_within_allowance(body: bytes, max_depth: int) -> Json | None:
    """None if it is no object."""
    if not (opening := _OPENING.match(body)):
        return None
    # An array is outlined too, so that any deep nesting is refused for its depth.
    fields = outline(body, max_depth)
    if opening[1] == b"[":
        return None
    allowance = min(max(3 * len(body), LEAST_ALLOWANCE), MOST_ALLOWANCE)
    if len(body) <= WHOLE_BYTES and sum(map(_memory_for, fields)) <= allowance:
        return dict(loads(body))

    affordable = set()
    for field in sorted(fields, key=_memory_for):
        allowance -= _memory_for(field)
        if allowance >= 0 and not _has_too_much_wide_text(body, field):
            affordable.add(field)
    parsed = {}
    for field in fields:
        checkpoint()
        name, value_start = _name_of(body, field)
        if name is not None:
            text = memoryview(body)[value_start : field.stop]
            parsed[name] = _value_of(text, field) if field in affordable else Unread(field)
    return parsed


def _memory_for(field: Field) -> int:
    return (
        CONTAINER_BYTES * field.containers
        + STRING_BYTES * field.strings
        + LEAF_BYTES * field.leaves
    )


def _has_too_much_wide_text(body: bytes, field: Field) -> bool:
    is_large = field.stop - field.start > MAX_WIDE_BYTES
    return is_large and wide_text_bytes(body, field) > MAX_WIDE_BYTES


def _name_of(body: bytes, field: Field) -> tuple[str | None, int]:
    """The field's name, and where its value starts. No name that vLLM reads is a long one."""
    match = _NAME.match(body, field.start, field.stop)
    return (json.loads(match[1]), match.end()) if match else (None, field.stop)


def _value_of(text: memoryview, field: Field) -> Any:
    if len(text) <= WHOLE_BYTES:
        return loads(text)
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return Unread(field)
