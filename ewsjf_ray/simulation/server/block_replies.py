"""The replies of `/v1/responses` and `/v1/messages`, whole and as server-sent events."""

from abc import abstractmethod
from itertools import count

from ewsjf_ray.simulation.server.calls import Call
from ewsjf_ray.simulation.server.replies import Json, Reply, named_event
from ewsjf_ray.simulation.server.script import Kind, Token


class _InBlocks(Reply):
    """An API that opens a block for the reasoning, closes it, and opens another for the text."""

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._open: Kind | None = None
        self._index = -1

    def token(self, index: int, token: Token, *, last: bool) -> bytes:
        if token.kind is Kind.MARK:
            return b""
        if token.kind is self._open:
            return self._grow(token)
        closing = self._close(self._open) if self._open else b""
        self._open, self._index = token.kind, self._index + 1
        return closing + self._start(token.kind) + self._grow(token)

    def closing(self) -> bytes:
        return (self._close(self._open) if self._open else b"") + self._last_events()

    @abstractmethod
    def _start(self, kind: Kind) -> bytes: ...

    @abstractmethod
    def _grow(self, token: Token) -> bytes: ...

    @abstractmethod
    def _close(self, kind: Kind) -> bytes: ...

    @abstractmethod
    def _last_events(self) -> bytes: ...


class Response(_InBlocks):
    id_prefix = "resp_"

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._status = "incomplete" if call.limited else "completed"
        self._numbers = count()

    def whole(self) -> Json:
        passages = self.passages()
        output = [self._item(kind, text) for kind, text in passages.items()]
        details = {"cached_tokens": self.cached_tokens, "cache_write_tokens": 0}
        reasoning_tokens = len(passages.get(Kind.REASONING, "").split())
        response = self._response(self._status) | {
            "output": output,
            "incomplete_details": {"reason": "max_output_tokens"} if self.call.limited else None,
            "usage": {
                "input_tokens": self.call.prompt_tokens,
                "input_tokens_details": details,
                "output_tokens": self.call.completion_tokens,
                "output_tokens_details": {"reasoning_tokens": reasoning_tokens},
                "total_tokens": self.call.prompt_tokens + self.call.completion_tokens,
            },
        }
        if self.call.return_token_ids:
            response["input_messages"] = [{"message": "", "tokens": self.call.prompts[0]}]
        return response

    def opening(self) -> bytes:
        response = self._response("in_progress")
        return b"".join(self._event(kind, response=response) for kind in ("created", "in_progress"))

    def _start(self, kind: Kind) -> bytes:
        item = self._item(kind, "") | {"status": "in_progress", "content": []}
        added = self._event("output_item.added", output_index=self._index, item=item)
        return added + self._event("content_part.added", **self._place(kind), part=_part(kind, ""))

    def _grow(self, token: Token) -> bytes:
        return self._text_event(token.kind, "delta", delta=token.text)

    def _close(self, kind: Kind) -> bytes:
        text = self.passages()[kind]
        return (
            self._text_event(kind, "done", text=text)
            + self._event("content_part.done", **self._place(kind), part=_part(kind, text))
            + self._event("output_item.done", output_index=self._index, item=self._item(kind, text))
        )

    def _last_events(self) -> bytes:
        # vLLM ends a reply that was cut short with this event too.
        return self._event("completed", response=self.whole())

    def _text_event(self, kind: Kind, step: str, **fields: object) -> bytes:
        if kind is Kind.REASONING:
            return self._event(f"reasoning_text.{step}", **self._place(kind), **fields)
        return self._event(f"output_text.{step}", **self._place(kind), **fields, logprobs=[])

    def _event(self, kind: str, **fields: object) -> bytes:
        return named_event(f"response.{kind}", sequence_number=next(self._numbers), **fields)

    def _place(self, kind: Kind) -> Json:
        return {"item_id": self._item_id(kind), "output_index": self._index, "content_index": 0}

    def _item_id(self, kind: Kind) -> str:
        return self.id.replace(self.id_prefix, "rs_" if kind is Kind.REASONING else "msg_")

    def _item(self, kind: Kind, text: str) -> Json:
        common = {"id": self._item_id(kind), "content": [_part(kind, text)]}
        if kind is Kind.REASONING:
            return common | {"type": "reasoning", "summary": [], "status": "completed"}
        return common | {"type": "message", "role": "assistant", "status": self._status}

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


def _part(kind: Kind, text: str) -> Json:
    if kind is Kind.REASONING:
        return {"type": "reasoning_text", "text": text}
    return {"type": "output_text", "text": text, "annotations": [], "logprobs": []}


class Message(_InBlocks):
    """Anthropic's Messages API."""

    id_prefix = "msg_"
    _SIGNATURE = "simulated"

    def whole(self) -> Json:
        content = [self._block(kind, text) for kind, text in self.passages().items()]
        return self._message(content, self.call.completion_tokens) | self._stop()

    def opening(self) -> bytes:
        return named_event("message_start", message=self._message([], 0))

    def _start(self, kind: Kind) -> bytes:
        return named_event(
            "content_block_start", index=self._index, content_block=self._block(kind, "")
        )

    def _grow(self, token: Token) -> bytes:
        name = "thinking" if token.kind is Kind.REASONING else "text"
        return self._delta({"type": f"{name}_delta", name: token.text})

    def _close(self, kind: Kind) -> bytes:
        signature = {"type": "signature_delta", "signature": self._SIGNATURE}
        signed = self._delta(signature) if kind is Kind.REASONING else b""
        return signed + named_event("content_block_stop", index=self._index)

    def _last_events(self) -> bytes:
        usage = self._message([], self.call.completion_tokens)["usage"]
        return named_event("message_delta", delta=self._stop(), usage=usage) + named_event(
            "message_stop"
        )

    def _delta(self, delta: Json) -> bytes:
        return named_event("content_block_delta", index=self._index, delta=delta)

    def _block(self, kind: Kind, text: str) -> Json:
        if kind is Kind.REASONING:
            return {"type": "thinking", "thinking": text, "signature": text and self._SIGNATURE}
        return {"type": "text", "text": text}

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
