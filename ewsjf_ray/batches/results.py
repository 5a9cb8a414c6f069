"""The result of one line, as a row of an output or error file."""

from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct

from ewsjf_ray.batches.records import Tally


class Result(NamedTuple):
    number: int
    """Of its line in the input file."""
    row: bytes
    """JSON, without a newline."""
    tally: Tally


class _Response(Struct):
    status_code: int
    request_id: str
    body: Raw


class _Row(Struct):
    id: str
    custom_id: str
    response: _Response | None
    error: dict[str, str] | None


class _Reply(Struct):
    usage: dict[str, Any] | None = None


def result_id(batch_id: str, number: int) -> str:
    """The id of a line's result and of its request. It ends in the number of the line."""
    return f"batch_req_{batch_id.removeprefix('batch_')}_{number}"


def line_number(result_id: str) -> int:
    return int(result_id.rpartition("_")[2])


def answered(request_id: str, custom_id: str, status: int, body: bytes) -> Result:
    try:
        body.decode()
        msgspec.json.decode(body, type=Raw)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        text = body[:200].decode(errors="replace")
        message = f"The engine answered {status} with something other than JSON: {text!r}"
        return unanswered(request_id, custom_id, "reply_not_json", message)
    # In valid JSON, a line break can only stand between values.
    response = _Response(status, request_id, Raw(body.translate(None, b"\r\n")))
    row = _Row(request_id, custom_id, response, error=None)
    return _result(row, msgspec.json.encode(row))


def unanswered(request_id: str, custom_id: str, code: str, message: str) -> Result:
    row = _Row(request_id, custom_id, response=None, error={"code": code, "message": message})
    return _result(row, msgspec.json.encode(row))


def from_row(text: bytes) -> Result | None:
    """Reads a stored row. Returns None if it is damaged."""
    try:
        return _result(msgspec.json.decode(text, type=_Row), text)
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None


def _result(row: _Row, text: bytes) -> Result:
    succeeded = row.response and row.response.status_code < 300
    tally = _tally_of(row.response.body) if row.response and succeeded else Tally(failed=1)
    return Result(line_number(row.id), text, tally)


def _tally_of(body: Raw) -> Tally:
    """Chat and completions name their counts one way, and the newer routes another."""
    try:
        usage = msgspec.json.decode(body, type=_Reply).usage or {}
    except msgspec.DecodeError:
        usage = {}
    inputs = usage.get("prompt_tokens_details") or usage.get("input_tokens_details")
    outputs = usage.get("completion_tokens_details") or usage.get("output_tokens_details")
    return Tally(
        completed=1,
        input_tokens=_count(usage, "prompt_tokens") or _count(usage, "input_tokens"),
        cached_tokens=_count(inputs, "cached_tokens"),
        output_tokens=_count(usage, "completion_tokens") or _count(usage, "output_tokens"),
        reasoning_tokens=_count(outputs, "reasoning_tokens"),
    )


def _count(fields: object, name: str) -> int:
    value = fields.get(name) if isinstance(fields, dict) else None
    return value if isinstance(value, int) else 0
