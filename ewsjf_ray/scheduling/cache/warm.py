"""Warm-cache admission: a cold request may not evict what is likely to be asked for soon."""

from collections.abc import Iterable
from math import inf

from ewsjf_ray.scheduling.cache.horizon import Horizon
from ewsjf_ray.scheduling.cache.mirror import CacheMirror, Context
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Cache
from ewsjf_ray.scheduling.request import Priority, Request

SMALL = 0.1
"""A request that adds under this part of a typical context is let in, warm or not."""
GROWTH = 0.5
"""Contexts grow, so a cold request also leaves this part of a typical one free."""


class WarmCache:
    def __init__(self) -> None:
        self.reuse = Horizon()
        self.rules = Cache()
        self.rotations = 0
        self.rotates_at = -inf
        """When the guard may next bring in a cold request at the cost of warm contexts."""
        self._awaits: dict[Request, tuple[CacheMirror, Context]] = {}

    @property
    def horizon(self) -> float:
        """An idle block is warm for this many seconds."""
        return self.reuse.seconds * self.rules.horizon_scale if self.rules.keep_warm else 0.0

    @property
    def least_context(self) -> float:
        return SMALL * self.reuse.context_tokens

    def is_cold(self, request: Request, length: int) -> bool:
        """Under half cached, and no small one-off. Batch work comes in bulk, so none is small."""
        if request.priority is Priority.BATCH:
            return True
        return 2 * length > request.sizes.prompt_tokens and length >= self.least_context

    def starts_awaiting(self, request: Request, caches: Iterable[CacheMirror]) -> None:
        """Notes the idle context that it continues, if any."""
        blocks = (request.sizes.prompt_tokens - request.length) // request.sizes.block_tokens
        if not (self.horizon and blocks) or self.is_cold(request, request.length):
            return
        for cache in caches:
            context = cache.context_of(request.sizes.blocks[blocks - 1])
            if context and len(context.blocks) * cache.block_tokens >= self.least_context:
                cache.awaited[context] += 1
                self._awaits[request] = (cache, context)
                return

    def stops_awaiting(self, request: Request) -> None:
        """It has left the backlog, or has lost its context."""
        if awaits := self._awaits.pop(request, None):
            cache, context = awaits
            cache.awaited[context] -= 1
            if cache.awaited[context] <= 0:
                del cache.awaited[context]

    def refresh(self, engine: EngineLoad, now: float) -> None:
        """Sorts an engine's contexts into warm and stale. vLLM evicts the oldest first, so to keep
        an awaited context is to keep all newer ones."""
        awaited = (context.idle_since for context in engine.cache.awaited)
        engine.cache.keep_warm_since(min([now - self.horizon, *awaited]))

    def fill(self, engine: EngineLoad, request: Request, length: int) -> float:
        """The part of the cache that would be in use or warm. Above 1, something warm would go.

        A class may evict what a lower one left, and batch work what other batch work left.
        """
        if not engine.cache.has_warm_blocks(min(request.priority, Priority.NORMAL)):
            return 0.0
        wanted = length + GROWTH * self.reuse.context_tokens
        kept = engine.leased_tokens + engine.cache.warm_tokens(request.priority)
        return (kept + wanted) / engine.cache_tokens

    def cools_at(self, engine: EngineLoad) -> float:
        """When this engine may next have room for a cold request: just after its oldest warm
        context has passed the horizon."""
        return engine.cache.oldest_warm_since + 1.001 * self.horizon

    def rotated(self, pause_s: float, now: float) -> None:
        self.rotations += 1
        self.rotates_at = now + pause_s
