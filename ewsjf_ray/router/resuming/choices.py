"""Resumes `/v1/chat/completions` and `/v1/completions`, whose events carry their token ids."""

import re
from abc import abstractmethod
from collections.abc import Iterator

from ewsjf_ray.router.http import sse
from ewsjf_ray.router.http.sse import Json
from ewsjf_ray.router.resuming.reply import (
    CannotResume,
    NextEngine,
    Passage,
    ReplySoFar,
    Splice,
    lost_its_place,
    with_prompt_ids,
)
from ewsjf_ray.router.resuming.vocabulary import Vocabulary
from ewsjf_ray.sizing.bodies import positive_integer
from ewsjf_ray.sizing.size import Size

DEFAULT_COMPLETION_TOKENS = 16
MOST_PLAIN_CHARS = 128
"""An engine holds back as much as its longest stop string has."""
_LIMITS = ("max_tokens", "max_completion_tokens")
_REASONING_KEYS = ("reasoning", "reasoning_content")
_MAY_BE_MARKUP = re.compile("[<\\[{\ufffd]")
"""The start of a parser's mark or of a tool call, or half of a character."""


class ChoicesSoFar(ReplySoFar):
    def __init__(self, body: Json, size: Size) -> None:
        super().__init__(body, size)
        self._hides_token_ids = size.hide_token_ids
        self.envelope: Json = {}
        """What every event repeats, as the first engine wrote it."""
        self.reasoning_tokens = 0
        self.reasoning_key = _REASONING_KEYS[0]
        self.text_offset = 0
        """Where a completion's `logprobs` have got to."""
        self._prompt_ids: list[int] = []
        self._ids: list[int] = []
        self._shown = 0
        """How many of the ids came with text, or before some."""
        self._has_finished = self._has_usage = False
        stop = body.get("stop") or []
        self._stops: list[str] = [stop] if isinstance(stop, str) else stop

    @abstractmethod
    def choice_with(self, text: str) -> Json:
        """The part of a choice that carries more of the last passage."""

    @abstractmethod
    def _with_prompt(self, body: Json, ids: list[int]) -> Json: ...

    def take(self, event: Json) -> None:
        if not self.envelope:
            self.envelope = {key: event.get(key) for key in ("id", "object", "created", "model")}
        if not event.get("choices"):
            self._has_usage |= bool(event.get("usage"))
            return
        choice = event["choices"][0]
        self._prompt_ids = self._prompt_ids or prompt_ids_in(event)
        self._has_finished |= choice.get("finish_reason") is not None
        if (choice.get("delta") or {}).get("tool_calls"):
            self.obstacle = "a tool call has begun"
        ids = choice.get("token_ids")
        self._ids += ids or []
        for is_reasoning, text in self.pieces_in(choice):
            if ids is None:
                self.obstacle = "its engine gave no token ids"
            if not self.passages or self.passages[-1].is_reasoning != is_reasoning:
                self.passages.append(Passage(is_reasoning))
            self.passages[-1].pieces.append(text)
            self._shown = len(self._ids)
            if is_reasoning:
                self.reasoning_tokens += len(ids or [])
        logprobs = choice.get("logprobs") or {}
        if offsets := logprobs.get("text_offset"):
            self.text_offset = offsets[-1] + len(logprobs["tokens"][-1])

    def pieces_in(self, choice: Json) -> Iterator[tuple[bool, str]]:
        """Each with whether it is reasoning."""
        delta = choice.get("delta") or {}
        if key := next((key for key in _REASONING_KEYS if delta.get(key)), None):
            self.reasoning_key = key
            yield True, delta[key]
        if text := delta.get("content") or choice.get("text"):
            yield False, text

    def check(self) -> None:
        if not self._prompt_ids:
            raise CannotResume("its engine gave no token ids")
        super().check()

    def ending(self) -> bytes:
        if not self._has_finished:
            return b""
        prompt, output = len(self._prompt_ids), len(self._ids)
        usage = {"prompt_tokens": prompt, "total_tokens": prompt + output}
        last = self.envelope | {"choices": [], "usage": usage | {"completion_tokens": output}}
        return sse.DONE if self._has_usage else sse.event(last) + sse.DONE

    async def continuation(self, engine: NextEngine) -> Splice:
        unsent_text = await self._settle_ids(engine)
        body = self._with_prompt(self.body, self._prompt_ids + self._ids)
        body["return_token_ids"] = True
        body.pop("truncate_prompt_tokens", None)
        if tokens_left := self.tokens_left(len(self._ids)):
            names = [name for name in _LIMITS if body.get(name) is not None] or ["max_tokens"]
            body |= dict.fromkeys(names, tokens_left)
        if min_tokens := positive_integer(body.get("min_tokens")):
            body["min_tokens"] = max(min_tokens - len(self._ids), 0)
        return _ChoicesSplice(self, body, len(self._prompt_ids), len(self._ids), unsent_text)

    async def _settle_ids(self, engine: NextEngine) -> str:
        """Leaves the ids spelling what the client has seen, and the text that this returns.

        An engine's ids run ahead of its text: it holds back what may become a stop string, a tool
        call or the end of reasoning. Plain text of that kind we send ourselves. The rest is taken
        off the ids, so that the next engine writes it again and its parser sees all of it.
        """
        client_sees_tokens = self._client_sees_tokens()
        if not client_sees_tokens:
            del self._ids[self._shown :]
        vocabulary = Vocabulary(engine, self.body.get("model"), self._prompt_ids)
        if (decoded := await vocabulary.text_of(self._ids)) is None:
            if self._stops:
                raise CannotResume("what its engine held back for a stop string is not known")
            return ""
        sent_up_to = self._end_of_sent_text(decoded)
        held_back = decoded[sent_up_to:]
        plain = _plain_start(held_back, self._stops) if self.passages else ""
        if plain != held_back:
            if client_sees_tokens:
                raise CannotResume("its client has seen tokens that would be written again")
            self._ids = await vocabulary.cut_to(self._ids, decoded[:sent_up_to] + plain)
        self._shown = len(self._ids)
        return plain

    def _end_of_sent_text(self, decoded: str) -> int:
        if not self.passages:
            return 0
        if not self._stops:
            last_piece = self.passages[-1].pieces[-1]
            at = decoded.rfind(last_piece)
            return at + len(last_piece) if at >= 0 else len(decoded)
        # Text may repeat itself, so only a search from the start finds how far it has been sent.
        end = 0
        for passage in self.passages:
            if (at := decoded.find(text := passage.text, end)) < 0:
                raise CannotResume("its text and its token ids disagree")
            end = at + len(text)
        return end

    def _client_sees_tokens(self) -> bool:
        logprobs = self.body.get("logprobs")
        has_logprobs = logprobs is not None and logprobs is not False
        return has_logprobs or not self._hides_token_ids


class ChatSoFar(ChoicesSoFar):
    def choice_with(self, text: str) -> Json:
        return {"delta": {"content" if self.is_in_text else self.reasoning_key: text}}

    def _with_prompt(self, body: Json, ids: list[int]) -> Json:
        return with_prompt_ids(body, ids)


class CompletionSoFar(ChoicesSoFar):
    def __init__(self, body: Json, size: Size) -> None:
        super().__init__(body, size)
        if "max_tokens" not in body:
            self._max_output_tokens = DEFAULT_COMPLETION_TOKENS

    def choice_with(self, text: str) -> Json:
        return {"text": text}

    def _with_prompt(self, body: Json, ids: list[int]) -> Json:
        return body | {"prompt": ids}


class _ChoicesSplice(Splice):
    def __init__(
        self,
        so_far: ChoicesSoFar,
        body: Json,
        prompt_tokens: int,
        output_tokens: int,
        unsent_text: str,
    ) -> None:
        super().__init__(body, prompt_tokens, output_tokens)
        self._so_far = so_far
        self._unsent_text = unsent_text
        self._new_tokens = 0
        self._has_shown_text = False

    def rewrite(self, event: Json) -> Iterator[bytes]:
        so_far = self._so_far
        if not self.began:
            self.require_prompt_of(len(prompt_ids_in(event)))
            self.began = True
            if self._unsent_text:
                rest: Json = {"logprobs": None, "finish_reason": None, "token_ids": []}
                choice = {"index": 0} | so_far.choice_with(self._unsent_text) | rest
                yield sse.event(so_far.envelope | {"choices": [choice]})
        for choice in event.get("choices") or []:
            if "role" in (choice.get("delta") or {}) and not choice.get("token_ids"):
                return
            self._check_place(choice)
            if "prompt_token_ids" in choice:
                choice["prompt_token_ids"] = None
            if offsets := (choice.get("logprobs") or {}).get("text_offset"):
                offsets[:] = [offset + so_far.text_offset for offset in offsets]
        if event.get("usage"):
            self._correct(event["usage"])
        yield sse.event(event | so_far.envelope)

    def _check_place(self, choice: Json) -> None:
        """The first text shows whether the engine's parser knows where the reply stands."""
        if self._has_shown_text or not self._so_far.passages:
            return
        self._new_tokens += len(choice.get("token_ids") or [])
        for is_reasoning, _ in self._so_far.pieces_in(choice):
            self._has_shown_text = True
            was_in_text = self._so_far.is_in_text
            # Reasoning ends with a mark, so its very next token cannot be text.
            skipped_the_mark = not was_in_text and not is_reasoning and self._new_tokens == 1
            if skipped_the_mark or (was_in_text and is_reasoning):
                raise lost_its_place()
            break

    def _correct(self, usage: Json) -> None:
        """The engine has counted the reply so far as prompt."""
        usage["prompt_tokens"] = self.prompt_tokens
        usage["completion_tokens"] = (usage.get("completion_tokens") or 0) + self.output_tokens
        usage["total_tokens"] = usage["prompt_tokens"] + usage["completion_tokens"]
        prompt_details = usage.get("prompt_tokens_details") or {}
        uncounted = self.prompt_tokens
        for name in ("cached_tokens", "created_cache_tokens"):
            if prompt_details.get(name):
                prompt_details[name] = min(prompt_details[name], uncounted)
                uncounted -= prompt_details[name]
        output_details = usage.get("completion_tokens_details") or {}
        if (new := output_details.get("reasoning_tokens")) is not None:
            earlier = self._so_far.reasoning_tokens
            output_details["reasoning_tokens"] = earlier + (0 if self._so_far.is_in_text else new)


def prompt_ids_in(event: Json) -> list[int]:
    """A chat lists them in its first event, and a completion in that event's choice."""
    holders = (event, *(event.get("choices") or []))
    return next((each["prompt_token_ids"] for each in holders if each.get("prompt_token_ids")), [])


def _plain_start(held_back: str, stops: list[str]) -> str:
    """As much as cannot turn out to be part of a mark or of a stop string."""
    plain = _MAY_BE_MARKUP.split(held_back, maxsplit=1)[0]
    if len(plain) > MOST_PLAIN_CHARS:
        raise CannotResume("its engine held back too much text")
    while any(stop.startswith(plain[at:]) for stop in stops for at in range(len(plain))):
        plain = plain[:-1]
    return plain
