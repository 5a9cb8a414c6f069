"""The replies of the chat and completion routes, whole and as server-sent events."""

import time
import uuid
from abc import ABC, abstractmethod
from typing import Any

import orjson

from ewsjf_ray.simulation.server.calls import Call
from ewsjf_ray.simulation.server.script import PLAIN_TOKEN, Kind, Token

TOKEN = PLAIN_TOKEN.text
Json = dict[str, Any]


def data_event(event: Json) -> bytes:
    return b"data: " + orjson.dumps(event) + b"\n\n"


def named_event(kind: str, **fields: object) -> bytes:
    return f"event: {kind}\n".encode() + data_event({"type": kind, **fields})


class Reply(ABC):
    id_prefix: str

    def __init__(self, call: Call) -> None:
        self.call = call
        self.id = self.id_prefix + uuid.uuid4().hex
        self.created = int(time.time())
        self.cached_tokens = 0

    def passages(self, index: int = 0) -> dict[Kind, str]:
        """Of one sequence's whole reply, in their order."""
        return dict(self.call.script.passages(self.call.output_tokens[index // self.call.n]))

    @abstractmethod
    def whole(self) -> Json: ...

    def opening(self) -> bytes:
        """Sent with the first token, as vLLM does."""
        return b""

    @abstractmethod
    def token(self, index: int, token: Token, *, last: bool) -> bytes:
        """`index` is the sequence's."""

    @abstractmethod
    def closing(self) -> bytes: ...


class Completion(Reply):
    id_prefix = "cmpl-"
    kind = chunk_kind = "text_completion"

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._choices = range(len(call.prompts) * call.n)
        self._finish_reason = "length" if call.limited else "stop"
        self._plain_events: dict[int, bytes] = {}
        self._begun: set[int] = set()

    def whole(self) -> Json:
        choices = [self._choice(i, self._message(i), self._finish_reason) for i in self._choices]
        return self._envelope(self.kind, choices) | {"usage": self._usage()}

    def token(self, index: int, token: Token, *, last: bool) -> bytes:
        is_usual = token is PLAIN_TOKEN and not last and index in self._begun
        if is_usual and (event := self._plain_events.get(index)):
            return event
        if token.kind is Kind.MARK and not (last or self.call.return_token_ids):
            return b""
        choice = self._choice(index, self._delta(token), self._finish_reason if last else None)
        choice |= self._prompt_ids_of_choice(index)
        choice["token_ids"] = [token.id] if self.call.return_token_ids else None
        event = data_event(self._envelope(self.chunk_kind, [choice]))
        self._begun.add(index)
        if is_usual:
            self._plain_events[index] = event
        return event

    def closing(self) -> bytes:
        usage = self._envelope(self.chunk_kind, []) | {"usage": self._usage()}
        return (data_event(usage) if self.call.include_usage else b"") + b"data: [DONE]\n\n"

    def _message(self, index: int) -> Json:
        return {"text": "".join(self.passages(index).values())}

    def _delta(self, token: Token) -> Json:
        return {"text": token.text}

    def _prompt_ids_of_choice(self, index: int) -> Json:
        is_listed = self.call.return_token_ids and index not in self._begun
        return {"prompt_token_ids": self.call.prompts[index // self.call.n] if is_listed else None}

    def _choice(self, index: int, content: Json, reason: str | None) -> Json:
        return {"index": index, **content, "logprobs": None, "finish_reason": reason}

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
        prompt = {"prompt_token_ids": self.call.prompts[0] if self.call.return_token_ids else None}
        choices = (self._choice(index, role, None) for index in self._choices)
        return b"".join(
            data_event(self._envelope(self.chunk_kind, [each]) | prompt) for each in choices
        )

    def _message(self, index: int) -> Json:
        passages = self.passages(index)
        message = {"role": "assistant", "content": passages.get(Kind.TEXT), "refusal": None}
        if Kind.REASONING in passages:
            message["reasoning"] = passages[Kind.REASONING]
        return {"message": message}

    def _delta(self, token: Token) -> Json:
        key = "reasoning" if token.kind is Kind.REASONING else "content"
        return {"delta": {} if token.kind is Kind.MARK else {key: token.text}}

    def _prompt_ids_of_choice(self, index: int) -> Json:
        return {}
