"""Counts the tokens of one prompt, and names its blocks."""

import base64
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from ewsjf_ray.sizing import estimate
from ewsjf_ray.sizing.blocks import Chain, SliceCache, digest_of
from ewsjf_ray.sizing.estimate import Estimator, Features
from ewsjf_ray.sizing.reading.chat import Chat
from ewsjf_ray.sizing.reading.media import MEDIA_MARK
from ewsjf_ray.sizing.reading.prompts import Embedded, Prompt
from ewsjf_ray.sizing.rendering.renderer import PlainRenderer, Rendered
from ewsjf_ray.sizing.tokenizer import Tokenizer

TOKENS_PER_MESSAGE = 5
"""For a conversation that no template renders."""
TENSOR_WRAPPING_BYTES = 1500
"""About what `torch.save` writes beside a tensor's numbers."""
_WIDE_TENSOR = re.compile(rb"\nFloatStorage")


class Count(NamedTuple):
    tokens: int
    digest: bytes = b""
    """Of the prompt, as far as it was read."""
    blocks: Sequence[int] = ()
    tokens_per_piece: float = 1.0
    """Without a tokenizer, a block holds a fixed number of rough tokens, and not of real ones."""
    at_least: int = 0
    """What the engine is certain to count."""
    is_exact: bool = False
    has_media: bool = False
    features: Features | None = None
    """What an estimate was made from."""

    def joined_to(self, other: "Count", tokens_between: int = 0) -> "Count":
        """The count of one prompt that is made of both. Which comes first is unknown, so it has no
        blocks."""
        return Count(
            tokens=self.tokens + other.tokens + tokens_between,
            digest=self.digest + other.digest,
            is_exact=self.is_exact and other.is_exact,
            has_media=self.has_media or other.has_media,
        )


@dataclass(frozen=True, slots=True)
class Counter:
    """Counts the prompts of one call."""

    tokenizer: Tokenizer | None
    estimator: Estimator
    slices: SliceCache
    seed: bytes
    """Only prompts that are counted with the same seed share blocks."""
    image_tokens: int

    def count(self, prompt: Prompt, add_special_tokens: bool | None) -> Count:
        """By default, special tokens are added to plain text and not to a template's."""
        content = prompt.content
        if isinstance(content, Embedded):
            digest = digest_of(content.encoded, self.seed)
            return Count(self._positions_in(content), digest, has_media=True)
        if isinstance(content, list):
            chain = Chain(self.seed, self.slices)
            chain.add_token_ids(content)
            tokens = len(content)
            return Count(tokens, chain.digest, chain.blocks, at_least=tokens, is_exact=True)
        if isinstance(content, Chat):
            renderer = self.tokenizer.renderer if self.tokenizer else PlainRenderer()
            rendered, is_special = renderer.render(content), bool(add_special_tokens)
        else:
            rendered, is_special = Rendered(content, is_exact=True), add_special_tokens is not False
        return self._count_text(rendered, prompt.skipped_chars, is_special)

    def _count_text(self, rendered: Rendered, skipped_chars: int, is_special: bool) -> Count:
        tokenizer = self.tokenizer

        def split(part: str, is_first: bool) -> Sequence[Any]:
            if tokenizer:
                return tokenizer.encode(part, add_special_tokens=is_special and is_first)
            return estimate.split(part)

        # Media count where they stand, so that a new image leaves the turns before it cached.
        sections = MEDIA_MARK.split(rendered.text)
        texts, media = sections[::2], sections[1::2]
        chain = Chain(self.seed + bytes([is_special]), self.slices)
        if rendered.unwritten_tokens:
            chain.add_placeholder("instructions", rendered.unwritten_tokens)
        chain.add_text(texts[0], split)
        for identity, following in zip(media, texts[1:], strict=True):
            chain.add_placeholder(identity, self.image_tokens)
            chain.add_text(following, split)
        media_tokens = self.image_tokens * len(media)
        pieces = chain.pieces - media_tokens - rendered.unwritten_tokens
        scale = 1 + skipped_chars / max(sum(map(len, texts)), 1)
        count = Count(0, chain.digest, chain.blocks, has_media=bool(media))

        if tokenizer:
            unread = TOKENS_PER_MESSAGE * rendered.unmarked_messages + rendered.unwritten_tokens
            special = len(split("", True)) if skipped_chars else 0
            # Each cut in the text can add a token.
            cuts = chain.slices - 1 + bool(skipped_chars)
            return count._replace(
                tokens=round((pieces - special) * scale) + special + unread + media_tokens,
                at_least=pieces - cuts if rendered.is_exact else 0,
                is_exact=rendered.is_exact,
            )
        features = Features(*(x * scale for x in estimate.features_of("".join(texts), pieces)))
        read_tokens = self.estimator.tokens(features) / scale + media_tokens
        features = features._replace(messages=rendered.unmarked_messages)
        return count._replace(
            tokens=self.estimator.tokens(features) + media_tokens,
            tokens_per_piece=min(max(read_tokens / max(chain.pieces, 1), 0.5), 4),
            features=features,
        )

    def _positions_in(self, tensor: Embedded) -> int:
        """Its length in tokens, from its size in bytes and the model's width."""
        if not (self.tokenizer and self.tokenizer.hidden_size):
            return self.image_tokens
        number_bytes = 2
        with suppress(ValueError):
            number_bytes = 4 if _WIDE_TENSOR.search(base64.b64decode(tensor.encoded[:1024])) else 2
        data_bytes = len(tensor.encoded) * 3 // 4 - TENSOR_WRAPPING_BYTES
        return max(round(data_bytes / (number_bytes * self.tokenizer.hidden_size)), 1)
