"""Turns a reply's text into token ids and back, with the next engine's own tokenizer."""

from typing import NamedTuple

from ewsjf_ray.router.resuming.reply import CannotResume, NextEngine, Passage

CONTEXT_TOKENS = 8
"""A token's text can depend on those before it, so a reply is decoded behind its prompt's end."""
MOST_TOKENS_CUT = 64
REASONING_MARKS = (
    ("<think>", "</think>"),
    ("<seed:think>", "</seed:think>"),
    ("<|channel>thought\n", "<channel|>"),
)
"""Those whose parsers in vLLM can start in the middle of reasoning."""
_HARMONY_PROMPT_END = "<|start|>assistant"


class ReplyIds(NamedTuple):
    ids: list[int]
    reasoning_tokens: int
    """Without the marks around them."""


class Vocabulary:
    def __init__(self, engine: NextEngine, model: object, prompt_ids: list[int]) -> None:
        self._engine = engine
        self._model = model
        self._context = prompt_ids[-CONTEXT_TOKENS:]
        self._context_text: str | None = None

    async def text_of(self, ids: list[int]) -> str | None:
        """Of a reply's first tokens, special ones included. None if the engine will not say."""
        if self._context_text is None:
            self._context_text = await self._detokenize(self._context)
        if self._context_text is None:
            return None
        if ids and self._context_text.endswith(_HARMONY_PROMPT_END):
            raise CannotResume("vLLM's Harmony parser cannot start in the middle of a message")
        whole = await self._detokenize(self._context + ids)
        return whole and whole[len(self._context_text) :]

    async def ids_of(self, text: str, *, after: list[int], after_text: str) -> list[int]:
        """Tokens that follow those of `after`, and spell exactly this text."""
        if not text:
            return []
        # A SentencePiece tokenizer puts a space of its own before any text.
        for spelling in dict.fromkeys((text, text.removeprefix(" "))):
            ids = await self._tokenize(spelling)
            if await self.text_of(after + ids) in (after_text + text, None):
                return ids
        raise CannotResume("its text does not survive being tokenised")

    async def cut_to(self, ids: list[int], text: str) -> list[int]:
        """The tokens for `text`, which is a start of what `ids` spell. It keeps all that it can."""
        for end in reversed(range(max(len(ids) - MOST_TOKENS_CUT, 0), len(ids))):
            kept_text = await self.text_of(ids[:end])
            if kept_text is not None and text.startswith(kept_text):
                rest = text.removeprefix(kept_text)
                return ids[:end] + await self.ids_of(rest, after=ids[:end], after_text=kept_text)
        raise CannotResume("its text and its token ids disagree")

    async def ids_of_reply(self, passages: list[Passage]) -> ReplyIds:
        """For an API that gives no ids. The marks that its parser took out are put back."""
        kinds = [passage.is_reasoning for passage in passages]
        if kinds != sorted(kinds, reverse=True):
            raise CannotResume("it went back to reasoning after its text began")
        reasoning = "".join(passage.text for passage in passages if passage.is_reasoning)
        text = "".join(passage.text for passage in passages if not passage.is_reasoning)
        marks = 0
        if any(kinds):
            opening, closing = await self._missing_marks(reasoning, has_ended=not all(kinds))
            reasoning, marks = opening + reasoning + closing, bool(opening) + bool(closing)
        reasoning_ids = await self.ids_of(reasoning, after=[], after_text="")
        text_ids = await self.ids_of(text, after=reasoning_ids, after_text=reasoning)
        return ReplyIds(reasoning_ids + text_ids, max(len(reasoning_ids) - marks, 0))

    async def _missing_marks(self, reasoning: str, *, has_ended: bool) -> tuple[str, str]:
        """What the model wrote before and after its reasoning."""
        opening, closing = await self._reasoning_marks()
        await self.text_of([])
        prompt_end = self._context_text or ""
        before = "" if prompt_end.rstrip().endswith(opening.rstrip()) else opening
        if not has_ended:
            return before, ""
        # A model that starts its reasoning on a new line ends it on one, which the parser drops.
        is_set_off = f"{opening}\n" in prompt_end + before + reasoning
        lacks_newline = is_set_off and not reasoning.endswith("\n")
        return before, f"\n{closing}" if lacks_newline else closing

    async def _reasoning_marks(self) -> tuple[str, str]:
        """A model's own marks are single tokens."""
        for opening, closing in REASONING_MARKS:
            if len(await self._tokenize(closing)) == 1:
                return opening, closing
        raise CannotResume("the marks around this model's reasoning are not known")

    async def _tokenize(self, text: str) -> list[int]:
        asked = {"model": self._model, "prompt": text, "add_special_tokens": False}
        return token_ids((await self._engine.ask("/tokenize", asked)).get("tokens"))

    async def _detokenize(self, ids: list[int]) -> str | None:
        try:
            answer = await self._engine.ask("/detokenize", {"model": self._model, "tokens": ids})
        except CannotResume:
            return None
        return text if isinstance(text := answer.get("prompt"), str) else None


def token_ids(listed: object) -> list[int]:
    if not isinstance(listed, list):
        raise CannotResume("the engine gave no token ids")
    return listed
