"""Watches an engine's reply for its first token, its token counts and its end."""

import json
import re
from typing import Any, NamedTuple

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.sizing.bodies import loads
from ewsjf_ray.vllm_api.routes import Format

_EVENT = re.compile(rb".*?(?:\r?\n\r?\n|\r\r)", re.DOTALL)
_EVENT_ENDS = (b"\n\n", b"\n\r\n", b"\r\r")
_USAGE_KEY = re.compile(rb'"usage"\s*:\s*')
_BEFORE_FIRST_TOKEN = ("response.created", "response.in_progress", "response.queued", "ping")
_LAST = ("message_stop", "response.completed", "response.incomplete")
_CALLERS_FAULTS = ("invalid_request", "authentication", "permission", "not_found", "request_too")
"""How Anthropic's error types begin, where the status would be 4xx."""
_FINISH_MARK = b'"finish_reason":"'
_END_MARKS = {Format.MESSAGES: b"message_stop", Format.RESPONSES: b'"response"'}


class Usage(NamedTuple):
    prompt_tokens: int | None = None
    output_tokens: int | None = None

    def updated(self, usage: dict[str, Any]) -> "Usage":
        # Anthropic's `input_tokens` leaves out what the cache read or wrote.
        cached = _total(usage, "cache_read_input_tokens", "cache_creation_input_tokens") or 0
        prompt = _total(usage, "prompt_tokens") or _total(usage, "input_tokens")
        output = _total(usage, "completion_tokens") or _total(usage, "output_tokens")
        return Usage(
            self.prompt_tokens if prompt is None else prompt + cached,
            self.output_tokens if output is None else output,
        )


def usage_in(reply: bytes) -> Usage:
    """Of a whole JSON reply. Only the usage is parsed, as embeddings can run to megabytes."""
    at = len(reply)
    while (at := reply.rfind(b'"usage"', 0, at)) >= 0:
        if key := _USAGE_KEY.match(reply, at):
            rest = reply[key.end() : key.end() + 4096].decode(errors="replace")
            try:
                usage, _ = json.JSONDecoder().raw_decode(rest)
            except (ValueError, RecursionError):
                break
            if isinstance(usage, dict):
                return Usage().updated(usage)
    return Usage()


class EventStream:
    """Passes on whole events only, so that an error event can follow at any moment."""

    def __init__(self, route: Format, *, hide_usage: bool) -> None:
        self.began = False
        """The first token, or whatever came in its place, has been seen."""
        self.outcome: Outcome | None = None
        """Set by the last event, or by an error event."""
        self.usage = Usage()
        self.response_id: str | None = None
        self._names_events = route.names_events
        self._hide_usage = hide_usage
        self._held: tuple[bytes, dict[str, Any]] | None = None
        """A choice's last event. vLLM moves its fingerprint to the usage that we asked for."""
        self._end_mark = _END_MARKS.get(route, b"[DONE]")
        self._partial = b""

    def feed(self, chunk: bytes) -> bytes:
        """Returns the bytes to pass on. Runs for every token, so most events are not parsed."""
        if self._partial or not chunk.endswith(b"\n\n"):
            chunk = self._whole_events(self._partial + chunk)
        if not self._is_notable(chunk):
            return chunk
        return b"".join(
            self._pass_on(event) if self._is_notable(event) else event for event in _split(chunk)
        )

    def finish(self) -> bytes:
        """Call when the engine has ended its reply properly. Returns what was held back."""
        rest, self._partial = self._partial, b""
        rest = self._pass_on(rest) + self._release()
        if not (self.outcome or self._names_events) and self.usage.output_tokens is not None:
            self.outcome = Outcome.COMPLETED
        return rest if self.outcome else b""

    def _is_notable(self, data: bytes) -> bool:
        # Quotes inside generated text are escaped, so text seldom matches.
        return (
            not self.began
            or b'_tokens"' in data
            or self._end_mark in data
            or b'"error"' in data
            or (self._hide_usage and (self._held is not None or _FINISH_MARK in data))
        )

    def _whole_events(self, data: bytes) -> bytes:
        ends = (at + len(end) for end in _EVENT_ENDS if (at := data.rfind(end)) >= 0)
        cut = max(ends, default=0)
        self._partial = data[cut:]
        return data[:cut]

    def _pass_on(self, event: bytes) -> bytes:
        is_first = not self.began
        fields = self._read(event)
        if not self._hide_usage or fields is None:
            return event
        if not fields.get("usage"):
            before = self._release()
            if _FINISH_MARK in event and fields.get("choices"):
                self._held = (event, fields)
                return before
            return before + event
        if is_first and fields.get("choices"):
            # The engine gives usage unasked, as with `enable-force-include-usage`.
            self._hide_usage = False
            return event
        del fields["usage"]
        last = self._release(fields.get("system_fingerprint"))
        return last + (_event(fields) if fields.get("choices") else b"")

    def _release(self, fingerprint: object = None) -> bytes:
        if self._held is None:
            return b""
        (event, fields), self._held = self._held, None
        return _event(fields | {"system_fingerprint": fingerprint}) if fingerprint else event

    def _read(self, event: bytes) -> dict[str, Any] | None:
        lines = [line[5:] for line in event.splitlines() if line.startswith(b"data:")]
        if not lines:
            return None
        data = b"\n".join(lines).strip()
        fields = _parse(data)
        kind = fields.get("type")
        self.began = self.began or kind not in _BEFORE_FIRST_TOKEN
        if fields.get("error") or kind in ("error", "response.failed"):
            self.outcome = self.outcome or _blame(fields.get("error"))
        elif data == b"[DONE]" or kind in _LAST:
            self.outcome = self.outcome or Outcome.COMPLETED
        for holder in (fields, fields.get("response"), fields.get("message")):
            if isinstance(holder, dict) and isinstance(holder.get("usage"), dict):
                self.usage = self.usage.updated(holder["usage"])
        if kind == "response.created" and isinstance(fields.get("response"), dict):
            self.response_id = fields["response"].get("id")
        return fields


def _event(fields: dict[str, Any]) -> bytes:
    return b"data: %b\n\n" % json.dumps(fields, separators=(",", ":")).encode()


def _split(data: bytes) -> list[bytes]:
    if b"\r" in data:
        events, at = [], 0
        while match := _EVENT.match(data, at):
            events.append(match[0])
            at = match.end()
        return [*events, data[at:]]
    *whole, rest = data.split(b"\n\n")
    return [*(event + b"\n\n" for event in whole), rest]


def _parse(data: bytes) -> dict[str, Any]:
    try:
        return loads(data) if data.startswith(b"{") else {}
    except (ValueError, RecursionError):
        return {}


def _blame(error: object) -> Outcome:
    code, kind = (error.get("code"), error.get("type")) if isinstance(error, dict) else (None, None)
    callers_fault = (
        400 <= code < 500 if type(code) is int else str(kind).startswith(_CALLERS_FAULTS)
    )
    return Outcome.ENGINE_REFUSED if callers_fault else Outcome.ENGINE_ERROR


def _total(usage: dict[str, Any], *names: str) -> int | None:
    counts = [n for name in names if type(n := usage.get(name)) is int and 0 <= n < 2**40]
    return sum(counts) if counts else None
