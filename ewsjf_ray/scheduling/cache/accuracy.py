"""Compares a mirror with each reply's count of cached tokens, and corrects what was wrong.

A context that was used a moment ago cannot have been evicted. If such fresh ones miss, the model
or our rendering of the prompt is the cause, and we expect less of every match. Only if old contexts
miss more than fresh ones is the cache smaller than the mirror.
"""

from typing import NamedTuple

from ewsjf_ray.scheduling.cache.mirror import CacheMirror
from ewsjf_ray.scheduling.request import Request

LEARNING_RATE = 0.05
RESIZE_STEP = 1.03
SMALLEST, LARGEST = 0.25, 8.0


class Expected(NamedTuple):
    tokens: int
    """That the mirror had."""
    is_old: bool
    """They had been idle for over half as long as the mirror's oldest."""
    forgotten_tokens: int
    """What the mirror had lately evicted of the rest."""


class MirrorAccuracy:
    def __init__(self) -> None:
        self.size = 1.0
        """How much the engine really keeps, over what it says it has room for."""
        self.reuse = 1.0
        """The part of a match that the engine really reuses."""
        self._prompt_tokens = self._expected_tokens = self._real_tokens = 0.0
        self._fresh_expected = self._fresh_real = 0.0

    @property
    def expected_share(self) -> float | None:
        """The cached part of recent prompts, by the mirror."""
        return self._expected_tokens / self._prompt_tokens if self._prompt_tokens else None

    @property
    def real_share(self) -> float | None:
        return self._real_tokens / self._prompt_tokens if self._prompt_tokens else None

    def expect(self, request: Request, mirror: CacheMirror, now: float) -> Expected:
        """Call before the mirror holds the request."""
        blocks, block_tokens = request.sizes.blocks, request.sizes.block_tokens
        if not blocks:
            return Expected(0, is_old=False, forgotten_tokens=0)
        tokens = mirror.look_up(request).cached
        matched = -(-tokens // block_tokens)
        context = mirror.context_of(blocks[matched - 1]) if matched else None
        is_old = bool(context and 2 * (now - context.idle_since) > now - mirror.oldest_idle_since)
        forgotten = mirror.lately_evicted(blocks[matched:]) * block_tokens
        return Expected(tokens, is_old and mirror.has_evicted, forgotten)

    def learn(self, expected: Expected, prompt_tokens: int, cached_tokens: int) -> None:
        self._prompt_tokens += LEARNING_RATE * (prompt_tokens - self._prompt_tokens)
        self._expected_tokens += LEARNING_RATE * (expected.tokens - self._expected_tokens)
        self._real_tokens += LEARNING_RATE * (cached_tokens - self._real_tokens)

        likely = self.reuse * expected.tokens
        if expected.forgotten_tokens and cached_tokens > likely + expected.forgotten_tokens / 2:
            self.size = min(self.size * RESIZE_STEP, LARGEST)
        elif expected.is_old and cached_tokens < likely / 2:
            self.size = max(self.size / RESIZE_STEP, SMALLEST)
        elif expected.tokens and not expected.is_old:
            reused = min(cached_tokens, expected.tokens)
            self._fresh_expected += LEARNING_RATE * (expected.tokens - self._fresh_expected)
            self._fresh_real += LEARNING_RATE * (reused - self._fresh_real)
            self.reuse = self._fresh_real / self._fresh_expected
