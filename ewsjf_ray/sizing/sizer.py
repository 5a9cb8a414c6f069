"""Turns a body into what the scheduler needs to know of it."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import MOST
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.sizing import bodies, estimate
from ewsjf_ray.sizing.blocks import BLOCK_TOKENS, Chain, SliceCache
from ewsjf_ray.sizing.bodies import Json, as_list, flag, positive_integer
from ewsjf_ray.sizing.estimate import Estimator, Features
from ewsjf_ray.sizing.fields import conversation, format_of_invocation, read_by_engine
from ewsjf_ray.sizing.prompts import MEDIA_MARK, Chat, Prompt, find_prompts
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

READ_CHARS = 2 * 1024 * 1024
"""Text past this much is taken to be as dense as the text before it."""
READ_PROMPTS = 2048
TOKENS_PER_MESSAGE = 5
"""For a conversation that no template renders."""
MAX_PROMPTS = 16_384
MAX_SEQUENCES = 16_384
MAX_BLOCKS = 65_536
CLIP_BYTES = 2**20
"""Audio counts as an image for each of these: about 30 s, uncompressed at 16 kHz."""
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
    format: Format = Format.CHAT
    model: str | None = None
    """The application's name for it. None if it has several, and the body names none."""
    adapter: str | None = None
    previous_response: str | None = None
    background: bool = False
    names_itself: bool = False
    """The body has a `request_id`."""

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            prompt_tokens=self.prompt_tokens,
            max_output_tokens=self.max_output_tokens,
            sequences=self.sequences,
            prompts=self.prompts,
            streamed=self.streamed and not self.background,
            blocks=self.blocks,
            block_tokens=self.block_tokens,
        )


class _Count(NamedTuple):
    tokens: int
    blocks: Sequence[int]
    """As far as the prompt was read."""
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
        self._slices = SliceCache()

    def size(
        self, route: Format, body: bytes, settings: Settings, given: Json | None = None
    ) -> Size:
        """`given` is the body, if it has been parsed already."""
        if given is None:
            given = bodies.parse(body, settings.limits.max_json_depth)
        if route is Format.INVOCATION:
            route = format_of_invocation(given)
        fields = read_by_engine(route, given)
        try:
            if route is Format.AUDIO:
                size = Size(body, settings.router.image_tokens * (len(body) // CLIP_BYTES + 1))
            else:
                fields |= conversation(route, given)
                size = self._size_prompts(route, body, fields, settings.router.image_tokens)
        except RequestError:
            raise
        except Exception as error:
            # The engine may well serve it. Only the class is logged: a message can quote text.
            logger.warning("A request is sized by its bytes, after a %s.", type(error).__name__)
            size = Size(body, len(body) // 4 + 1)
        copies = positive_integer(fields.get("n")) or 1
        size.sequences = min(size.sequences * copies, MAX_SEQUENCES)
        size.prompt_tokens = min(size.prompt_tokens, MOST)
        size.format, size.names_itself = route, "request_id" in given
        if not route.generates:
            size.max_output_tokens = 0
            return size
        limits = (positive_integer(fields.get(name)) for name in _OUTPUT_LIMITS)
        if limit := next(filter(None, limits), None):
            size.max_output_tokens = min(limit, MOST)
        size.streamed, size.background = flag(fields.get("stream")), flag(fields.get("background"))
        if isinstance(previous := fields.get("previous_response_id"), str):
            size.previous_response = previous
        wanted = size.streamed and route.has_usage_on_request
        if wanted and (changed := bodies.asking_for_usage(body, given)):
            size.body, size.hide_usage = changed, True
        return size

    def _size_prompts(self, route: Format, body: bytes, fields: Json, image_tokens: int) -> Size:
        prompts = find_prompts(route, fields)
        if len(prompts) > MAX_PROMPTS:
            message = f"The call has {len(prompts):,} prompts, and the limit is {MAX_PROMPTS:,}."
            raise RequestError(Outcome.INVALID_REQUEST, message)
        chat = prompts[0] if isinstance(prompts[0], Chat) else None
        special = flag(fields.get("add_special_tokens"), default=not (chat and chat.templated))
        read = prompts[:READ_PROMPTS]
        embeds = as_list(fields.get("prompt_embeds"))
        # An adapter is named as the model. Like a salt, it keeps vLLM from sharing blocks.
        context = (fields.get("model"), fields.get("cache_salt"), special, embeds)
        counts = [
            self._count(prompt, context, READ_CHARS // len(read), image_tokens, special=special)
            for prompt in read
        ]
        media = chat.media if chat else embeds
        truncated = fields.get("truncate_prompt_tokens")
        # A prompt that cannot fit must not make an engine empty itself to find room.
        cap = positive_integer(truncated) or self.context_length
        if cap and self.context_length:
            cap = min(cap, self.context_length)
        lengths = [count.tokens + image_tokens * len(embeds) for count in counts]
        total = sum(min(length, cap or length) for length in lengths)
        size = Size(body, max(total * len(prompts) // len(read), 1), len(prompts), len(prompts))

        plain = not (media or truncated or fields.get("tools") or fields.get("chat_template"))
        if plain and cap and route in (Format.CHAT, Format.COMPLETIONS):
            size.overlong = any(count.at_least > cap for count in counts)
        if len(prompts) == 1:
            count = counts[0]
            size.block_tokens = max(round(BLOCK_TOKENS * count.piece_tokens), 1)
            # A truncated prompt loses its start, and with that its prefix.
            is_whole = not truncated or total == lengths[0]
            whole_blocks = min(total // size.block_tokens, MAX_BLOCKS)
            size.blocks = tuple(count.blocks[:whole_blocks] if is_whole else ())
            if not (media or truncated or fields.get("previous_response_id")):
                size.features = count.features
        return size

    def _count(
        self, prompt: Prompt, context: object, read_chars: int, image_tokens: int, *, special: bool
    ) -> _Count:
        tokenizer, messages = self.tokenizer, 0
        chain = Chain(self.hash_key, (context, bool(tokenizer)), self._slices)
        if isinstance(prompt, list):
            chain.add_pieces(prompt)
            return _Count(len(prompt), chain.blocks, at_least=len(prompt))
        if isinstance(prompt, Chat):
            template = tokenizer.template if tokenizer and prompt.templated else None
            if (text := template.render(prompt) if template else None) is None:
                text, messages = prompt.plain_text(), len(prompt.messages) * prompt.templated
        else:
            text = prompt

        def split(part: str, is_first: bool) -> Sequence[Any]:
            if tokenizer:
                return tokenizer.encode(part, add_special_tokens=special and is_first)
            return estimate.split(part)

        # Media count where they stand, so that a new image leaves the turns before it cached.
        head, media = text[:read_chars], prompt.media if isinstance(prompt, Chat) else []
        first, *rest = MEDIA_MARK.split(head) if media else [head]
        chain.add_text(first, split)
        for index, following in zip(rest[::2], rest[1::2], strict=True):
            chain.add_media(media[int(index)], image_tokens)
            chain.add_text(following, split)
        pieces = chain.pieces - image_tokens * len(rest[::2])
        scale = len(text) / len(head) if head else 1.0
        media_tokens = image_tokens * len(media)

        if tokenizer:
            tokens = round(pieces * scale) + TOKENS_PER_MESSAGE * messages + media_tokens
            # Each cut in the text can add a token.
            cuts = chain.cuts - 1 + (scale > 1)
            return _Count(tokens, chain.blocks, at_least=0 if messages else pieces - cuts)

        read = "".join([first, *rest[1::2]])
        features = Features(*(x * scale for x in estimate.features_of(read, pieces)))
        tokens = self.estimator.tokens(features) + media_tokens
        piece_tokens = min(max(tokens / scale / max(chain.pieces, 1), 0.5), 4)
        features = features._replace(messages=messages)
        tokens = self.estimator.tokens(features) + media_tokens
        return _Count(tokens, chain.blocks, piece_tokens, features=features)
