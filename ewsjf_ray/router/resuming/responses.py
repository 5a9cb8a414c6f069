"""Resumes `/v1/responses`, whose reply is a list of items that each open, grow and close."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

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
from ewsjf_ray.router.resuming.vocabulary import ReplyIds, Vocabulary, token_ids
from ewsjf_ray.sizing.size import Size

ITEM_ADDED, ITEM_DONE = "response.output_item.added", "response.output_item.done"
PART_ADDED, PART_DONE = "response.content_part.added", "response.content_part.done"
_OPENING = ("response.created", "response.in_progress", "response.queued")
_DELTAS = ("response.output_text.delta", "response.reasoning_text.delta")
_TEXTS_DONE = ("response.output_text.done", "response.reasoning_text.done")
_AS_FIRST_ANNOUNCED = ("id", "created_at", "max_output_tokens", "store", "truncation")


@dataclass(slots=True)
class _Item:
    index: int
    fields: Json
    """As the client last saw them."""
    passage: Passage
    events_sent: set[str] = field(default_factory=set)

    @property
    def can_grow(self) -> bool:
        return self.events_sent.isdisjoint(_TEXTS_DONE)

    def closing(self) -> list[Json]:
        """The events that the client still lacks for it to be whole."""
        text, is_reasoning = self.passage.text, self.passage.is_reasoning
        part: Json = {"type": "reasoning_text" if is_reasoning else "output_text", "text": text}
        place = {"item_id": self.fields["id"], "output_index": self.index, "content_index": 0}
        text_done = {"type": f"response.{part['type']}.done", **place, "text": text}
        if not is_reasoning:
            part["annotations"], text_done["logprobs"] = [], []
        whole = self.fields | {"content": [part], "status": "completed"}
        events = [
            {"type": PART_ADDED, **place, "part": part | {"text": ""}},
            text_done,
            {"type": PART_DONE, **place, "part": part},
            {"type": ITEM_DONE, "output_index": self.index, "item": whole},
        ]
        return [event for event in events if event["type"] not in self.events_sent]


class ResponseSoFar(ReplySoFar):
    def __init__(self, body: Json, size: Size) -> None:
        super().__init__(body, size)
        self.announced: Json = {}
        self.items: list[_Item] = []
        self.next_sequence_number = 0

    def take(self, event: Json) -> None:
        kind = event["type"]
        self.next_sequence_number = event.get("sequence_number", -1) + 1
        if kind in _OPENING:
            self.announced = event["response"]
            return
        if kind == ITEM_ADDED:
            if event["item"]["type"] not in ("message", "reasoning"):
                self.obstacle = "a tool call has begun"
            self.passages.append(Passage(is_reasoning=event["item"]["type"] == "reasoning"))
            self.items.append(_Item(len(self.items), event["item"], self.passages[-1]))
        elif kind == ITEM_DONE:
            self.items[-1].fields = event["item"]
        elif kind in _DELTAS:
            self.passages[-1].pieces.append(event["delta"])
            if event.get("logprobs"):
                self.obstacle = "its last events would repeat all of its logprobs"
        self.items[-1].events_sent.add(kind)

    async def continuation(self, engine: NextEngine) -> Splice:
        # The next engine would store only its own half of the reply.
        body = self.body | {"store": False}
        body.pop("request_id", None)
        one_token = body | {"stream": False, "max_output_tokens": 1}

        # A stream tells its prompt's length only at its end, too late to find the ids ignored.
        trial = await engine.ask("/v1/responses", with_prompt_ids(one_token, [0]))
        if _usage_of(trial).prompt_tokens != 1:
            raise CannotResume("the next engine would not take the reply so far as its prompt")
        # Only a whole reply lists the prompt's ids. The call that follows reuses its prefill.
        probe = await engine.ask("/v1/responses", one_token | {"enable_response_messages": True})
        prompt_ids = token_ids((probe.get("input_messages") or [{}])[0].get("tokens"))

        vocabulary = Vocabulary(engine, body.get("model"), prompt_ids)
        reply = await vocabulary.ids_of_reply(self.passages)
        body = with_prompt_ids(body, prompt_ids + reply.ids)
        body["max_output_tokens"] = self.tokens_left(len(reply.ids))
        cached_tokens = _usage_of(probe).cached_tokens or 0
        return _ResponseSplice(self, body, len(prompt_ids), reply, cached_tokens)


class _ResponseSplice(Splice):
    def __init__(
        self,
        so_far: ResponseSoFar,
        body: Json,
        prompt_tokens: int,
        reply: ReplyIds,
        cached_tokens: int,
    ) -> None:
        super().__init__(body, prompt_tokens, len(reply.ids))
        self._so_far = so_far
        self._reasoning_tokens = reply.reasoning_tokens
        self._cached_tokens = cached_tokens
        self._numbers = count(so_far.next_sequence_number)
        self._output = [item.fields for item in so_far.items if ITEM_DONE in item.events_sent]
        self._joined: _Item | None = None
        """The item that the engine's first one continues, if it does."""

    def rewrite(self, event: Json) -> Iterator[bytes]:
        if event.get("type") in _OPENING:
            return
        if not self.began:
            self.began = True
            yield from map(self._numbered, self._join_or_close(event))
        if self._joined and event.get("output_index") == 0:
            if event["type"] in self._joined.events_sent & {ITEM_ADDED, PART_ADDED}:
                return
            _continue(self._joined, event)
        if "output_index" in event:
            event["output_index"] += len(self._so_far.items) - bool(self._joined)
        if "response" in event:
            self._correct(event["response"])
        yield self._numbered(event)

    def _join_or_close(self, first_event: Json) -> list[Json]:
        """Returns the events that close the last item, unless the engine goes on with it."""
        last, kind = self._so_far.items[-1], first_event.get("item", {}).get("type")
        if kind == "reasoning" and self._so_far.is_in_text:
            raise lost_its_place()
        if kind == last.fields["type"] and last.can_grow:
            self._joined = last
            return []
        return last.closing()

    def _numbered(self, event: Json) -> bytes:
        if event["type"] == ITEM_DONE:
            self._output.append(event["item"])
        return sse.named_event(event | {"sequence_number": next(self._numbers)})

    def _correct(self, response: Json) -> None:
        announced = self._so_far.announced
        response |= {key: announced[key] for key in _AS_FIRST_ANNOUNCED if key in announced}
        response["output"] = self._output
        if not (usage := response.get("usage")):
            return
        usage["input_tokens"] = self.prompt_tokens
        usage["output_tokens"] += self.output_tokens
        usage["total_tokens"] = usage["input_tokens"] + usage["output_tokens"]
        if details := usage.get("input_tokens_details"):
            details["cached_tokens"] = self._cached_tokens
            if written := details.get("cache_write_tokens"):
                uncached = self.prompt_tokens - self._cached_tokens
                details["cache_write_tokens"] = min(written, uncached)
        if details := usage.get("output_tokens_details"):
            new = 0 if self._so_far.is_in_text else details.get("reasoning_tokens") or 0
            details["reasoning_tokens"] = self._reasoning_tokens + new


def _continue(item: _Item, event: Json) -> None:
    """Gives an event of the engine's first item the id, and the start, of the one that was open."""
    holders = []
    if "item_id" in event:
        event["item_id"] = item.fields["id"]
    if event["type"] in _TEXTS_DONE:
        holders = [event]
    elif event["type"] == PART_DONE:
        holders = [event["part"]]
    elif event["type"] == ITEM_DONE:
        event["item"]["id"] = item.fields["id"]
        holders = (event["item"].get("content") or [])[:1]
    for holder in holders:
        holder["text"] = item.passage.text + holder["text"]


def _usage_of(response: Json) -> Usage:
    return Usage().updated(response.get("usage") or {})
