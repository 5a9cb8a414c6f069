"""Turns a body into what the scheduler needs to know of it."""

import hashlib
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ewsjf_ray.config import Settings
from ewsjf_ray.sizing import bodies, estimate
from ewsjf_ray.sizing.bodies import Json, flag, positive_integer
from ewsjf_ray.sizing.estimate import Estimator, Features
from ewsjf_ray.sizing.prompts import Chat, Prompt, as_list, find_prompts
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Route

logger = logging.getLogger("ray.serve")

BLOCK_TOKENS = 128
SLICE_CHARS = 64 * 1024
"""Text is worked on a slice at a time, so that no call holds the GIL for long."""
READ_CHARS = 2 * 1024 * 1024
"""Text past this much is taken to be as dense as the text before it."""
READ_PROMPTS = 2048
TOKENS_PER_MESSAGE = 5
"""For a conversation that no template renders."""
MAX_SEQUENCES = 16_384
_OUTPUT_LIMITS = ("max_completion_tokens", "max_output_tokens", "max_tokens")


@dataclass(slots=True)
class Size:
    body: bytes
    """What the engine gets."""
    prompt_tokens: int
    sequences: int = 1
    prompts: int = 1
    max_output_tokens: int | None = None
    streamed: bool = False
    hide_usage: bool = False
    """We asked the engine for usage, and the caller did not."""
    blocks: tuple[int, ...] = ()
    block_tokens: int = BLOCK_TOKENS
    overlong: bool = False
    """Certainly past the context length, so the engine will refuse it without any work."""
    features: Features | None = None
    """What an estimate was made from, if the engine's count can correct it."""


class _Count(NamedTuple):
    tokens: int
    pieces: Sequence[Any]
    """Token ids or rough tokens, as far as the prompt was read."""
    piece_tokens: float = 1.0
    at_least: int = 0
    """What the engine is certain to count."""
    features: Features | None = None


class Sizer:
    """Safe to call from several threads."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.tokenizer: Tokenizer | None = None
        self.context_length: int | None = None
        # Block ids appear in exported traces, where they must not confirm a guess at a prompt.
        self.hash_key = os.urandom(32)

    def size(self, route: Route, body: bytes, settings: Settings) -> Size:
        fields = bodies.parse(body, settings.limits.max_json_depth)
        try:
            size = self._size_prompts(route, body, fields, settings.router.image_tokens)
        except Exception as error:
            # The engine may well serve it. Only the class is logged: a message can quote text.
            logger.warning("A request is sized by its bytes, after a %s.", type(error).__name__)
            size = Size(body, len(body) // 4 + 1)
        copies = positive_integer(fields.get("n")) or 1
        size.sequences = min(size.sequences * copies, MAX_SEQUENCES)
        if route is Route.EMBEDDINGS:
            size.max_output_tokens = 0
            return size
        limits = (positive_integer(fields.get(name)) for name in _OUTPUT_LIMITS)
        size.max_output_tokens = next(filter(None, limits), None)
        size.streamed = flag(fields.get("stream"))
        wanted = size.streamed and not route.names_events
        if wanted and (changed := bodies.asking_for_usage(body, fields)):
            size.body, size.hide_usage = changed, True
        return size

    def _size_prompts(self, route: Route, body: bytes, fields: Json, image_tokens: int) -> Size:
        prompts = find_prompts(route, fields)
        chat = prompts[0] if isinstance(prompts[0], Chat) else None
        special = flag(fields.get("add_special_tokens"), default=chat is None)
        read = prompts[:READ_PROMPTS]
        counts = [self._count(prompt, special, READ_CHARS // len(read)) for prompt in read]
        media = chat.media if chat else as_list(fields.get("prompt_embeds"))
        truncated = fields.get("truncate_prompt_tokens")
        # A prompt that cannot fit must not make an engine empty itself to find room.
        cap = positive_integer(truncated) or self.context_length
        if cap and self.context_length:
            cap = min(cap, self.context_length)
        lengths = [count.tokens + image_tokens * len(media) for count in counts]
        total = sum(min(length, cap or length) for length in lengths)
        size = Size(body, max(total * len(prompts) // len(read), 1), len(prompts), len(prompts))

        plain = not (media or truncated or fields.get("tools") or fields.get("chat_template"))
        if plain and cap and route in (Route.CHAT, Route.COMPLETIONS):
            size.overlong = any(count.at_least > cap for count in counts)
        if len(prompts) == 1:
            count = counts[0]
            size.block_tokens = max(round(BLOCK_TOKENS * count.piece_tokens), 1)
            pieces = count.pieces[: total // size.block_tokens * BLOCK_TOKENS]
            context = [fields.get("model"), fields.get("cache_salt"), *media]
            size.blocks = tuple(self._blocks(pieces, context))
            if not (media or truncated or fields.get("previous_response_id")):
                size.features = count.features
        return size

    def _count(self, prompt: Prompt, special: bool, read_chars: int) -> _Count:
        if isinstance(prompt, list):
            return _Count(len(prompt), prompt, at_least=len(prompt))
        tokenizer, messages = self.tokenizer, 0
        if isinstance(prompt, Chat):
            text = tokenizer.template.render(prompt) if tokenizer and tokenizer.template else None
            if text is None:
                text, messages = prompt.plain_text(), len(prompt.messages)
        else:
            text = prompt
        head = text[:read_chars]
        scale = len(text) / len(head) if head else 1.0
        slices = [head[at : at + SLICE_CHARS] for at in range(0, len(head), SLICE_CHARS)]

        if tokenizer:
            ids: list[int] = []
            for part in slices or [""]:
                ids += tokenizer.encode(part, add_special_tokens=special and not ids)
            tokens = round(len(ids) * scale) + TOKENS_PER_MESSAGE * messages
            # Each cut in the text can add a token.
            cuts = len(slices) - 1 + (scale > 1)
            return _Count(tokens, ids, at_least=0 if messages else len(ids) - cuts)

        pieces = [piece for part in slices for piece in estimate.split(part)]
        features = Features(*(x * scale for x in estimate.features_of(head, len(pieces))))
        piece_tokens = self.estimator.tokens(features) / scale / max(len(pieces), 1)
        features = features._replace(messages=messages)
        piece_tokens = min(max(piece_tokens, 0.5), 4)
        return _Count(self.estimator.tokens(features), pieces, piece_tokens, features=features)

    def _blocks(self, pieces: Sequence[Any], context: list[Any]) -> Iterator[int]:
        """Each id covers all that came before it, as in vLLM's prefix cache."""
        chain = hashlib.blake2b(digest_size=6, key=self.hash_key)
        for item in context:
            chain.update(ascii(item).encode())
        for end in range(BLOCK_TOKENS, len(pieces) + 1, BLOCK_TOKENS):
            chain.update(ascii(pieces[end - BLOCK_TOKENS : end]).encode())
            yield int.from_bytes(chain.digest())
