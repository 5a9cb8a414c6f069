"""Watches an engine's stream for its first token, its token counts and its end."""

import re

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.http import sse
from ewsjf_ray.router.http.sse import Json
from ewsjf_ray.router.http.transcript import Transcript
from ewsjf_ray.router.http.usage import Usage
from ewsjf_ray.vllm_api.routes import Format

ABORT_MARK = b'"finish_reason":"abort"'
"""How a vLLM that is shutting down ends its calls, with status 200. We never ask it to abort."""
_NO_STOP_REASON = b'"stop_reason":null'
"""What that becomes on `/v1/messages`."""

_BEFORE_FIRST_TOKEN = ("response.created", "response.in_progress", "response.queued", "ping")
_LAST = ("message_stop", "response.completed", "response.incomplete")
_CALLERS_FAULTS = ("invalid_request", "authentication", "permission", "not_found", "request_too")
"""How Anthropic's error types begin, where the status would be 4xx."""
_FINISH_MARK = b'"finish_reason":"'
_END_MARKS = {Format.MESSAGES: b"message_stop", Format.RESPONSES: b'"response"'}
_TOKEN_IDS = re.compile(rb'token_ids": ?\[[^\]]*\]')
_ONLY_TOKEN_IDS = b'"delta":{},"logprobs":null,"finish_reason":null'
"""A token that a parser has swallowed. vLLM sends this event only because we asked for ids."""


class EventStream:
    """Passes on whole events only, so that an error or another engine's events can follow.

    It also undoes what the Router asked for and the caller did not: the usage, and token ids.
    """

    def __init__(
        self,
        route: Format,
        *,
        hide_usage: bool,
        hide_token_ids: bool = False,
        may_resume: bool = False,
    ) -> None:
        self.began = False
        """The first token, or whatever came in its place, has been seen."""
        self.outcome: Outcome | None = None
        """Set by the last event, or by an error event."""
        self.error_status: int | None = None
        self.usage = Usage()
        self.response_id: str | None = None
        self.transcript = Transcript(route, keeps_events=may_resume)
        self._record = self.transcript.add
        self._names_events = route.names_events
        self._hide_usage = hide_usage
        self._hide_token_ids = hide_token_ids
        self._held: tuple[bytes, Json] | None = None
        """A choice's last event. vLLM moves its fingerprint to the usage that we asked for."""
        self._after_failure = b""
        self._end_mark = _END_MARKS.get(route, b"[DONE]")
        self._partial = b""

    @property
    def has_failed(self) -> bool:
        """The engine has given up. From that event on, only `finish` returns anything."""
        return self.outcome is Outcome.ENGINE_ERROR or self.outcome is Outcome.ENGINE_LOST

    def feed(self, chunk: bytes) -> bytes:
        """Returns the bytes to pass on. Runs for every token, so most events are not parsed."""
        if self._partial or not chunk.endswith(b"\n\n"):
            chunk, self._partial = sse.whole_and_partial(self._partial + chunk)
        if self._is_notable(chunk):
            return b"".join(map(self._take, sse.split(chunk)))
        self._record(chunk)
        return _TOKEN_IDS.sub(b'token_ids":null', chunk) if self._hide_token_ids else chunk

    def finish(self) -> bytes:
        """Call when the engine has ended its reply properly. Returns what was held back."""
        rest, self._partial = self._partial, b""
        rest = self._take(rest)
        if self.has_failed:
            rest, self._after_failure = self._after_failure, b""
            return rest
        rest += self._release()
        if not (self.outcome or self._names_events) and self.usage.output_tokens is not None:
            self.outcome = Outcome.COMPLETED
        return rest if self.outcome else b""

    def forget_failure(self) -> None:
        """Another engine's events follow."""
        self.outcome = self.error_status = None
        self._partial = self._after_failure = b""

    def _is_notable(self, data: bytes) -> bool:
        # Quotes inside generated text are escaped, so text seldom matches.
        # On bytes, `find` takes half the time of `in`.
        find = data.find
        return (
            not self.began
            or self.outcome is not None
            or self._held is not None
            or find(b'_tokens"') >= 0
            or find(self._end_mark) >= 0
            or find(b'"error"') >= 0
            or find(_FINISH_MARK) >= 0
            or (self._hide_token_ids and find(_ONLY_TOKEN_IDS) >= 0)
        )

    def _take(self, as_sent: bytes) -> bytes:
        """One event, or nothing."""
        if not as_sent:
            return b""
        event = _TOKEN_IDS.sub(b'token_ids":null', as_sent) if self._hide_token_ids else as_sent
        is_first = not self.began
        fields = self._read(event) if self._is_notable(event) else None
        if self.has_failed:
            self._after_failure += event
            return b""
        if self.began or fields:
            self._record(as_sent)
        if self._hide_token_ids and _ONLY_TOKEN_IDS in event:
            return b""
        if self._hide_usage and fields is not None:
            return self._without_usage(event, fields, is_first=is_first)
        return event

    def _without_usage(self, event: bytes, fields: Json, *, is_first: bool) -> bytes:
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
        return last + (sse.event(fields) if fields.get("choices") else b"")

    def _release(self, fingerprint: object = None) -> bytes:
        if self._held is None:
            return b""
        (event, fields), self._held = self._held, None
        return sse.event(fields | {"system_fingerprint": fingerprint}) if fingerprint else event

    def _read(self, event: bytes) -> Json | None:
        """Takes note of what an event says. Returns its fields, or None for a comment."""
        if (data := sse.data_of(event)) is None:
            return None
        fields = sse.object_in(data)
        kind = fields.get("type")
        self.began = self.began or kind not in _BEFORE_FIRST_TOKEN
        if self.outcome is None:
            if fields.get("error") or kind in ("error", "response.failed"):
                self._take_error(fields.get("error"))
            elif ABORT_MARK in data or (kind == "message_delta" and _NO_STOP_REASON in data):
                self.outcome = Outcome.ENGINE_LOST
            elif data == b"[DONE]" or kind in _LAST:
                self.outcome = Outcome.COMPLETED
        if self.has_failed:
            return fields
        for holder in (fields, fields.get("response"), fields.get("message"), fields.get("delta")):
            if isinstance(holder, dict) and isinstance(holder.get("usage"), dict):
                self.usage = self.usage.updated(holder["usage"])
        if kind == "response.created" and isinstance(fields.get("response"), dict):
            self.response_id = fields["response"].get("id")
        return fields

    def _take_error(self, error: object) -> None:
        fields = error if isinstance(error, dict) else {}
        if type(code := fields.get("code")) is int:
            self.error_status = code
            callers_fault = 400 <= code < 500
        else:
            callers_fault = str(fields.get("type")).startswith(_CALLERS_FAULTS)
        self.outcome = Outcome.ENGINE_REFUSED if callers_fault else Outcome.ENGINE_ERROR
