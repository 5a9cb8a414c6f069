"""Compares a mirror with each reply's count of cached tokens, and corrects what was wrong.

A context that was used a moment ago cannot have been evicted. If such fresh ones miss, the model
or our rendering of the prompt is the cause, and we expect less of every match. Only if old contexts
miss more than fresh ones is the cache smaller than the mirror.
"""

from math import ceil
from typing import NamedTuple

from ewsjf_ray.scheduling.cache.mirror import CacheMirror
from ewsjf_ray.scheduling.request import Request

LEARNING_RATE = 0.05
TOLERANCE = 0.02
RESIZE_STEP = 1.03
SMALLEST, LARGEST = 0.25, 8.0


class Expected(NamedTuple):
    tokens: int
    """That the mirror had."""
    is_old: bool
    """They had been idle for over half as long as the mirror's oldest."""
    forgotten_tokens: int
    """What the mirror had lately evicted of the rest."""


class Share:
    """A ratio of two running averages."""

    def __init__(self) -> None:
        self._part = self._whole = 0.0

    def add(self, part: float, whole: float) -> None:
        self._part += LEARNING_RATE * (part - self._part)
        self._whole += LEARNING_RATE * (whole - self._whole)

    @property
    def value(self) -> float | None:
        return self._part / self._whole if self._whole else None


class MirrorAccuracy:
    def __init__(self) -> None:
        self.size = 1.0
        """How much the engine really keeps, over what it says it has room for."""
        self.reuse = 1.0
        """The part of a match that the engine really reuses."""
        self.expected_hits, self.real_hits = Share(), Share()
        """Of the tokens in recent prompts."""
        self._fresh, self._old = Share(), Share()
        """The reused part of what was expected of such contexts."""

    def expect(
        self, request: Request, mirror: CacheMirror, in_prefill: int, now: float
    ) -> Expected:
        """Call before the mirror holds the request. `in_prefill` are the engine's other tokens."""
        blocks, block_tokens = request.sizes.blocks, request.sizes.block_tokens
        if not blocks:
            return Expected(0, is_old=False, forgotten_tokens=0)
        tokens = mirror.look_up(request).cached
        matched = ceil(tokens / block_tokens)
        context = mirror.context_of(blocks[matched - 1]) if matched else None
        is_old = bool(context and 2 * (now - context.idle_since) > now - mirror.oldest_idle_since)
        # The mirror evicts for a whole prompt at once, and vLLM chunk by chunk.
        forgotten = 0 if in_prefill else mirror.lately_evicted(blocks[matched:]) * block_tokens
        return Expected(tokens, is_old and mirror.has_evicted, forgotten)

    def learn(self, expected: Expected, prompt_tokens: int, cached_tokens: int) -> None:
        self.expected_hits.add(expected.tokens, prompt_tokens)
        self.real_hits.add(cached_tokens, prompt_tokens)
        likely, reused = self.reuse * expected.tokens, min(cached_tokens, expected.tokens)
        if expected.forgotten_tokens and cached_tokens > likely + expected.forgotten_tokens / 2:
            self.size = min(self.size * RESIZE_STEP, LARGEST)
        elif expected.is_old:
            self._old.add(reused, expected.tokens)
            old_ones_miss = (self._old.value or 0) < self.reuse - TOLERANCE
            if old_ones_miss and reused < (1 - TOLERANCE) * likely:
                self.size = max(self.size / RESIZE_STEP, SMALLEST)
        elif expected.tokens:
            self._fresh.add(reused, expected.tokens)
            reuse = self._fresh.value or 0.0
            self.reuse = reuse if reuse < 1 - TOLERANCE else 1.0
