"""Resumes `/v1/messages`, whose reply is a list of blocks that each start, grow and stop."""

import asyncio
import uuid
from collections.abc import Iterator
from contextlib import suppress

from ewsjf_ray.router.http import sse
from ewsjf_ray.router.http.sse import Json
from ewsjf_ray.router.http.usage import Usage
from ewsjf_ray.router.resuming.reply import (
    CannotResume,
    NextEngine,
    Passage,
    ReplySoFar,
    Splice,
    lost_its_place,
    with_prompt_ids,
)
from ewsjf_ray.router.resuming.vocabulary import Vocabulary, token_ids
from ewsjf_ray.sizing.bodies import as_object, positive_integer
from ewsjf_ray.sizing.reading.anthropic import as_chat_request
from ewsjf_ray.sizing.reading.chat import Dialect, as_json, chat_of
from ewsjf_ray.sizing.size import Size

_CACHE_COUNTS = ("cache_read_input_tokens", "cache_creation_input_tokens")


class MessageSoFar(ReplySoFar):
    def __init__(self, body: Json, size: Size) -> None:
        super().__init__(body, size)
        self.is_open = self.is_signed = False
        """Of the last block."""
        self._prompt_tokens: int | None = None
        self._prompt_ids: list[int] = []
        self._has_stop_reason = False

    def take(self, event: Json) -> None:
        match event["type"]:
            case "message_start":
                self._prompt_tokens = _prompt_tokens_in(event)
            case "content_block_start":
                kind = event["content_block"]["type"]
                if kind not in ("text", "thinking"):
                    self.obstacle = "a tool call has begun"
                self.passages.append(Passage(is_reasoning=kind == "thinking"))
                self.is_open, self.is_signed = True, False
            case "content_block_delta":
                delta = event["delta"]
                self.passages[-1].pieces.append(delta.get("text") or delta.get("thinking") or "")
                self.is_signed |= delta["type"] == "signature_delta"
            case "content_block_stop":
                self.is_open = False
            case "message_delta":
                self._has_stop_reason = True

    def ending(self) -> bytes:
        return sse.named_event({"type": "message_stop"}) if self._has_stop_reason else b""

    async def continuation(self, engine: NextEngine) -> Splice:
        prompt_ids = self._prompt_ids = self._prompt_ids or await self._find_prompt_ids(engine)
        vocabulary = Vocabulary(engine, self.body.get("model"), prompt_ids)
        output_ids = (await vocabulary.ids_of_reply(self.passages)).ids
        body = with_prompt_ids(self.body, prompt_ids + output_ids)
        if tokens_left := self.tokens_left(len(output_ids)):
            body["max_tokens"] = tokens_left
            budget = positive_integer(as_object(body.get("thinking")).get("budget_tokens"))
            if budget and budget >= tokens_left:
                # vLLM refuses a budget that is not below the limit.
                body["thinking"] = {"type": "adaptive"}
        return _MessageSplice(self, body, len(prompt_ids), len(output_ids))

    async def _find_prompt_ids(self, engine: NextEngine) -> list[int]:
        """This API lists no ids, so we tokenise the chat that vLLM makes of the body.

        How it reads later system messages depends on the model. The first engine's count decides.
        """
        for merges in (False, True):
            dialect = Dialect(merges_system_messages=merges)
            asked = await asyncio.to_thread(_tokenize_request, self.body, dialect)
            with suppress(CannotResume):
                ids = token_ids((await engine.ask("/tokenize", asked)).get("tokens"))
                if len(ids) == self._prompt_tokens:
                    return ids
        raise CannotResume("its prompt could not be rendered as the first engine rendered it")


class _MessageSplice(Splice):
    def __init__(
        self, so_far: MessageSoFar, body: Json, prompt_tokens: int, output_tokens: int
    ) -> None:
        super().__init__(body, prompt_tokens, output_tokens)
        self._so_far = so_far
        self._first_index: int | None = None
        """The client's index for the engine's first block, once that is known."""

    def rewrite(self, event: Json) -> Iterator[bytes]:
        if not self.began:
            if event.get("type") == "message_start":
                self.require_prompt_of(_prompt_tokens_in(event))
                self.began = True
            return
        if self._first_index is None:
            if event["type"] == "ping":
                return
            blocks_sent = len(self._so_far.passages)
            if self._goes_on_with_open_block(event):
                self._first_index = blocks_sent - 1
                return
            self._first_index = blocks_sent
            yield from map(sse.named_event, self._stop_open_block())
        if "index" in event:
            event["index"] += self._first_index
        if event.get("usage"):
            self._correct(event["usage"])
        yield sse.named_event(event)

    def _goes_on_with_open_block(self, first_event: Json) -> bool:
        so_far, kind = self._so_far, first_event.get("content_block", {}).get("type")
        if kind == "thinking" and so_far.is_in_text:
            raise lost_its_place()
        can_grow = so_far.is_open and not so_far.is_signed
        return can_grow and kind == ("text" if so_far.is_in_text else "thinking")

    def _stop_open_block(self) -> Iterator[Json]:
        so_far, index = self._so_far, len(self._so_far.passages) - 1
        if not so_far.is_open:
            return
        if not (so_far.is_in_text or so_far.is_signed):
            # vLLM's signatures are random, and it never checks one.
            signature = {"type": "signature_delta", "signature": uuid.uuid4().hex}
            yield {"type": "content_block_delta", "delta": signature, "index": index}
        yield {"type": "content_block_stop", "index": index}

    def _correct(self, usage: Json) -> None:
        """The engine has counted the reply so far as prompt."""
        usage["output_tokens"] = (usage.get("output_tokens") or 0) + self.output_tokens
        uncached = self.prompt_tokens
        for name in _CACHE_COUNTS:
            if usage.get(name):
                usage[name] = min(usage[name], uncached)
                uncached -= usage[name]
        usage["input_tokens"] = uncached


def _prompt_tokens_in(message_start: Json) -> int | None:
    return Usage().updated(message_start["message"].get("usage") or {}).prompt_tokens


def _tokenize_request(body: Json, dialect: Dialect) -> Json:
    chat = chat_of(as_chat_request(body, dialect), dialect, generates=True)
    for message in chat.messages:
        for call in message.get("tool_calls", ()):
            call["function"]["arguments"] = as_json(call["function"]["arguments"])
    return {
        "model": body.get("model"),
        "messages": chat.messages,
        "tools": chat.tools,
        "chat_template_kwargs": chat.template_args,
    }
