"""Lists the prompts of a call, each with the part of its text that will be read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.sizing.bodies import Json, Unread, as_list, as_object, as_text, objects_in
from ewsjf_ray.sizing.reading import anthropic, responses
from ewsjf_ray.sizing.reading.chat import Chat, Dialect, as_json, chat_of, parts_of, text_of
from ewsjf_ray.sizing.reading.excerpt import READ_CHARS, Excerpt
from ewsjf_ray.sizing.reading.fields import DOCUMENTS, QUERIES
from ewsjf_ray.sizing.reading.media import marked
from ewsjf_ray.vllm_api.routes import Format

MAX_PROMPTS = 16_384

_ONE_PROMPT_EACH = {
    Format.CHAT_BATCH: ("messages",),
    Format.COMPLETIONS: ("prompt", "prompt_embeds"),
    Format.EMBEDDINGS: ("input",),
    Format.COHERE_EMBED: ("texts", "images", "inputs"),
    Format.PAIRS: DOCUMENTS,
    Format.DECISIONS: ("questions",),
}
"""The fields that may list several prompts."""


class Embedded(NamedTuple):
    """A prompt that is given as a tensor, in base64."""

    encoded: str


class Prompt(NamedTuple):
    content: Chat | Embedded | str | list[Any]
    """A list holds token ids."""
    skipped_chars: int = 0
    """What was cut from its text."""


def count_prompts(route: Format, fields: Json) -> int:
    """How many prompts the engine will run, even if their field is unread. Refuses too many."""
    prompts = 0
    for name in _ONE_PROMPT_EACH.get(route, ()):
        value = fields.get(name)
        if isinstance(value, Unread):
            is_token_ids = value.outline.containers == 1 and not value.outline.strings
            prompts += 1 if is_token_ids else value.outline.items
        else:
            prompts += len(_listed(route, value))
    if prompts > MAX_PROMPTS:
        message = f"The call has {prompts:,} prompts, and the limit is {MAX_PROMPTS:,}."
        raise RequestError(Outcome.INVALID_REQUEST, message)
    return max(prompts, 1)


class PromptFinder:
    """Reads the `prompt_fields` of one call."""

    def __init__(self, route: Format, fields: Json, dialect: Dialect, body_bytes: int) -> None:
        self._route = route
        self._fields = fields
        self._dialect = dialect
        self._is_read_whole = body_bytes <= READ_CHARS
        self._chars_each = READ_CHARS // count_prompts(route, fields)

    def prompts(self) -> Iterator[Prompt]:
        """One at a time, so that only one is ever rendered in memory."""
        route, fields = self._route, self._fields
        if route is Format.CHAT_BATCH:
            for messages in _listed(route, fields.get("messages")):
                yield self._chat(fields | {"messages": messages})
        elif route is Format.TOKENS:
            yield self.plain(as_list(fields.get("token_ids")))
        elif route not in _ONE_PROMPT_EACH or "messages" in fields:
            yield self._chat(fields)
        else:
            for name in _ONE_PROMPT_EACH[route]:
                for item in _listed(route, fields.get(name)):
                    yield self._item(name, item)

    def companions(self) -> list[Prompt]:
        """What the engine joins to the prompts: one for all of them, one for each, or none."""
        fields = self._fields
        if self._route is Format.PAIRS:
            given = _listed(self._route, next(filter(None, map(fields.get, QUERIES)), None))
        elif self._route is Format.DECISIONS:
            given = [fields.get("state") or fields.get("input")]
        elif self._route is Format.TOKENS:
            parts = objects_in(fields.get("content_parts"))
            given = [{"content": list(map(marked, parts))}] if parts else []
        else:
            given = as_list(as_text(fields.get("suffix")))
        given = given[:MAX_PROMPTS]
        return [self.plain(each, READ_CHARS // len(given)) for each in given]

    def plain(self, value: object, chars: int | None = None) -> Prompt:
        """Text, token ids or content parts that no template renders."""
        value, skipped_chars = self._excerpt(value, chars or self._chars_each, holds_parts=True)
        if isinstance(value, dict) or (isinstance(value, list) and not _is_token_ids(value)):
            value = text_of(parts_of(value))
        return Prompt(value if isinstance(value, str | list) else as_json(value), skipped_chars)

    def _item(self, field: str, item: object) -> Prompt:
        if field == "prompt_embeds":
            return Prompt(Embedded(as_text(item)))
        if field == "images":
            return self.plain({"type": "image", "url": item})
        if isinstance(item, list) and item and "role" in as_object(item[0]):
            return self._chat(self._fields | {"input": None, "messages": item})
        return self.plain(item)

    def _chat(self, fields: Json) -> Prompt:
        fields, skipped_chars = self._excerpt(fields, self._chars_each)
        if self._route is Format.MESSAGES:
            fields = anthropic.as_chat_request(fields, self._dialect)
        elif self._route is Format.RESPONSES:
            fields = responses.as_chat_request(fields, self._dialect)
        chat = chat_of(fields, self._dialect, generates=self._route.generates)
        return Prompt(chat, skipped_chars)

    def _excerpt(self, value: Any, chars: int, holds_parts: bool = False) -> tuple[Any, int]:
        if self._is_read_whole:
            return value, 0
        excerpt = Excerpt(chars)
        return excerpt.of(value, holds_parts), excerpt.skipped_chars


def _listed(route: Format, value: object) -> list[Any]:
    """The prompts in a field that holds one or several."""
    if route is Format.DECISIONS and isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list) and value and "role" in as_object(value[0]):
        return [value]
    return [value] if value == "" or _is_token_ids(value) else as_list(value)


def _is_token_ids(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)
