"""Each API's reply, whole and as server-sent events."""

import time
import uuid
from abc import ABC, abstractmethod
from itertools import count
from typing import Any

import orjson

from ewsjf_ray.simulation.server.calls import Call

TOKEN = " simulated"
Json = dict[str, Any]


def _data(event: Json) -> bytes:
    return b"data: " + orjson.dumps(event) + b"\n\n"


def _named(kind: str, **fields: object) -> bytes:
    return f"event: {kind}\n".encode() + _data({"type": kind, **fields})


class Reply(ABC):
    id_prefix: str

    def __init__(self, call: Call) -> None:
        self.call = call
        self.id = self.id_prefix + uuid.uuid4().hex
        self.created = int(time.time())
        self.cached_tokens = 0

    def text(self, index: int = 0) -> str:
        return TOKEN * self.call.output_tokens[index // self.call.n]

    @abstractmethod
    def whole(self) -> Json: ...

    def opening(self) -> bytes:
        """Sent with the first token, as vLLM does."""
        return b""

    @abstractmethod
    def token(self, index: int, *, last: bool) -> bytes: ...

    @abstractmethod
    def closing(self) -> bytes: ...


class Completion(Reply):
    id_prefix = "cmpl-"
    kind = chunk_kind = "text_completion"

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._choices = range(len(call.prompts) * call.n)
        self._finish_reason = "length" if call.limited else "stop"
        self._events: dict[tuple[int, bool], bytes] = {}

    def whole(self) -> Json:
        choices = [self._choice(i, self._message(i), self._finish_reason) for i in self._choices]
        return self._envelope(self.kind, choices) | {"usage": self._usage()}

    def token(self, index: int, *, last: bool) -> bytes:
        if (index, last) not in self._events:
            reason = self._finish_reason if last else None
            self._events[index, last] = self._chunk(self._choice(index, self._delta(), reason))
        return self._events[index, last]

    def closing(self) -> bytes:
        usage = self._envelope(self.chunk_kind, []) | {"usage": self._usage()}
        return (_data(usage) if self.call.include_usage else b"") + b"data: [DONE]\n\n"

    def _message(self, index: int) -> Json:
        return {"text": self.text(index)}

    def _delta(self) -> Json:
        return {"text": TOKEN}

    def _choice(self, index: int, content: Json, reason: str | None) -> Json:
        return {"index": index, **content, "logprobs": None, "finish_reason": reason}

    def _chunk(self, choice: Json) -> bytes:
        return _data(self._envelope(self.chunk_kind, [choice]))

    def _envelope(self, kind: str, choices: list[Json]) -> Json:
        head = {"id": self.id, "object": kind, "created": self.created, "model": self.call.model}
        return head | {"choices": choices}

    def _usage(self) -> Json:
        return {
            "prompt_tokens": self.call.prompt_tokens,
            "completion_tokens": self.call.completion_tokens,
            "total_tokens": self.call.prompt_tokens + self.call.completion_tokens,
            "prompt_tokens_details": {"cached_tokens": self.cached_tokens},
        }


class Chat(Completion):
    id_prefix = "chatcmpl-"
    kind = "chat.completion"
    chunk_kind = "chat.completion.chunk"

    def opening(self) -> bytes:
        role = {"delta": {"role": "assistant", "content": ""}}
        return b"".join(self._chunk(self._choice(index, role, None)) for index in self._choices)

    def _message(self, index: int) -> Json:
        return {"message": {"role": "assistant", "content": self.text(index), "refusal": None}}

    def _delta(self) -> Json:
        return {"delta": {"content": TOKEN}}


class Response(Reply):
    id_prefix = "resp_"

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._status = "incomplete" if call.limited else "completed"
        self._item_id = self.id.replace(self.id_prefix, "msg_")
        self._place = {"item_id": self._item_id, "output_index": 0, "content_index": 0}
        self._numbers = count()

    def whole(self) -> Json:
        return self._response(self._status) | {
            "output": [self._item(self._status, [self._part(self.text())])],
            "incomplete_details": {"reason": "max_output_tokens"} if self.call.limited else None,
            "usage": {
                "input_tokens": self.call.prompt_tokens,
                "input_tokens_details": {
                    "cached_tokens": self.cached_tokens,
                    "cache_write_tokens": 0,
                },
                "output_tokens": self.call.completion_tokens,
                "output_tokens_details": {"reasoning_tokens": 0},
                "total_tokens": self.call.prompt_tokens + self.call.completion_tokens,
            },
        }

    def opening(self) -> bytes:
        return (
            self._event("created", response=self._response("in_progress"))
            + self._event("in_progress", response=self._response("in_progress"))
            + self._event("output_item.added", output_index=0, item=self._item("in_progress", []))
            + self._event("content_part.added", **self._place, part=self._part(""))
        )

    def token(self, index: int, *, last: bool) -> bytes:
        return self._event("output_text.delta", **self._place, delta=TOKEN, logprobs=[])

    def closing(self) -> bytes:
        whole = self.whole()
        return (
            self._event("output_text.done", **self._place, text=self.text(), logprobs=[])
            + self._event("content_part.done", **self._place, part=self._part(self.text()))
            + self._event("output_item.done", output_index=0, item=whole["output"][0])
            # vLLM ends a reply that was cut short with this event too.
            + self._event("completed", response=whole)
        )

    def _event(self, kind: str, **fields: object) -> bytes:
        return _named(f"response.{kind}", sequence_number=next(self._numbers), **fields)

    def _part(self, text: str) -> Json:
        return {"type": "output_text", "text": text, "annotations": [], "logprobs": []}

    def _item(self, status: str, content: list[Json]) -> Json:
        head = {"id": self._item_id, "type": "message", "role": "assistant"}
        return head | {"status": status, "content": content}

    def _response(self, status: str) -> Json:
        return {
            "id": self.id,
            "object": "response",
            "created_at": self.created,
            "model": self.call.model,
            "status": status,
            "output": [],
            "error": None,
            "incomplete_details": None,
            "instructions": None,
            "metadata": {},
            "tools": [],
            "tool_choice": "auto",
            "parallel_tool_calls": True,
            "temperature": 1.0,
            "top_p": 1.0,
        }


class Message(Reply):
    """Anthropic's Messages API."""

    id_prefix = "msg_"
    _TOKEN = _named("content_block_delta", index=0, delta={"type": "text_delta", "text": TOKEN})

    def whole(self) -> Json:
        content = [{"type": "text", "text": self.text()}]
        return self._message(content, self.call.completion_tokens) | self._stop()

    def opening(self) -> bytes:
        return _named("message_start", message=self._message([], 0)) + _named(
            "content_block_start", index=0, content_block={"type": "text", "text": ""}
        )

    def token(self, index: int, *, last: bool) -> bytes:
        return self._TOKEN

    def closing(self) -> bytes:
        return (
            _named("content_block_stop", index=0)
            + _named("message_delta", delta=self._stop(), usage=self.whole()["usage"])
            + _named("message_stop")
        )

    def _stop(self) -> Json:
        reason = "max_tokens" if self.call.limited else "end_turn"
        return {"stop_reason": reason, "stop_sequence": None}

    def _message(self, content: list[Json], output_tokens: int) -> Json:
        return {
            "id": self.id,
            "type": "message",
            "role": "assistant",
            "model": self.call.model,
            "content": content,
            "stop_reason": None,
            "stop_sequence": None,
            "usage": {"input_tokens": self.call.prompt_tokens, "output_tokens": output_tokens},
        }
