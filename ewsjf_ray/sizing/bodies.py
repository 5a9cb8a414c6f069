"""Reads a request's JSON as leniently as vLLM does."""

import json
from typing import Any

import orjson
from pydantic import TypeAdapter, ValidationError

from ewsjf_ray.protocol.outcomes import Outcome, RequestError

Json = dict[str, Any]

_BOOLEAN = TypeAdapter(bool)
_INTEGER = TypeAdapter(int)


def parse(body: bytes, max_depth: int) -> Json:
    too_deep = f"The JSON is nested more than {max_depth} levels deep."
    try:
        fields = loads(body)
    except RecursionError:
        raise RequestError(Outcome.TOO_DEEP, too_deep) from None
    except ValueError as error:
        raise RequestError(
            Outcome.INVALID_REQUEST, f"The body is not valid JSON: {error}"
        ) from None
    if not isinstance(fields, dict):
        raise RequestError(Outcome.INVALID_REQUEST, "The body must be a JSON object.")
    if body.count(b"{") + body.count(b"[") > max_depth and _is_deeper(fields, max_depth):
        raise RequestError(Outcome.TOO_DEEP, too_deep)
    return fields


def flag(value: object, default: bool = False) -> bool:
    """vLLM also takes `"true"` and `1`. What it would refuse is left for it to refuse."""
    if value is None:
        return default
    try:
        return _BOOLEAN.validate_python(value)
    except ValidationError:
        return default


def positive_integer(value: object) -> int | None:
    if value is None:
        return None
    try:
        number = _INTEGER.validate_python(value)
    except ValidationError:
        return None
    return number if number > 0 else None


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def asking_for_usage(body: bytes, fields: Json) -> bytes | None:
    """The body with `include_usage` on, or None if it needs no change."""
    options = fields.get("stream_options")
    if "stream_options" not in fields and json.detect_encoding(body) == "utf-8":
        return body.rstrip()[:-1] + b',"stream_options":{"include_usage":true}}'
    if not isinstance(options, dict | None):
        return None
    options = {**(options or {})}
    asked = options.get("include_usage")
    if asked is not None and flag(asked, default=True):
        return None
    # vLLM ignores this one without `include_usage`, so it must not take effect now.
    options.pop("continuous_usage_stats", None)
    try:
        return json.dumps(fields | {"stream_options": options | {"include_usage": True}}).encode()
    except RecursionError:
        return None


def loads(body: bytes) -> Any:
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        # vLLM's parser, which also takes NaN, lone surrogates, a byte-order mark and UTF-16.
        return json.loads(body)


def _is_deeper(fields: Json, max_depth: int) -> bool:
    level: list[Any] = [fields]
    for _ in range(max_depth):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
        if not level:
            return False
    return True
