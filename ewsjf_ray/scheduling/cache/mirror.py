"""A mirror of one engine's prefix cache: the blocks in use, and the idle ones with their age.

It evicts as vLLM does: least recently used first, and a prompt's tail before its head.
"""

from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from math import ceil, inf
from typing import NamedTuple

from ewsjf_ray.scheduling.request import Priority, Request


class Match(NamedTuple):
    """Leading tokens of a prompt."""

    cached: int
    """Computed."""
    held: int
    """By running requests, computed or not. They take no more memory."""


NO_MATCH = Match(0, 0)


@dataclass(eq=False, slots=True)
class Context:
    """What one request left in the cache when it ended."""

    blocks: list[int]
    other_tokens: float
    """Its reply, and any prompt that is in no block. Nobody can match them, but they take room."""
    idle_since: float
    priority: Priority


class CacheMirror:
    def __init__(self) -> None:
        self.block_tokens = 1.0
        """The mean over the running requests. It varies where sizes are estimates."""
        self.awaited: Counter[Context] = Counter()
        """Idle contexts, each with the number of waiting requests that continue it."""
        self.has_evicted = False
        self._holds = self._hold_tokens = 0
        self._held: set[int] = set()
        self._sharers: Counter[int] = Counter()
        """The holders of a block beyond its first."""
        self._computed: set[int] = set()
        self._idle: dict[int, Context] = {}
        self._other_tokens = 0.0
        self._stale: OrderedDict[Context, None] = OrderedDict()
        self._warm: OrderedDict[Context, None] = OrderedDict()
        """Both oldest first. A context is warm until it has been idle for the horizon."""
        self._warm_blocks = [0] * len(Priority)
        self._warm_other_tokens = [0.0] * len(Priority)
        self._evicted: set[int] = set()
        self._evicted_before: set[int] = set()
        """Together, up to about a cache's worth of the latest blocks to go."""

    # Queries

    @property
    def held_tokens(self) -> int:
        return round(len(self._held) * self.block_tokens)

    @property
    def idle_tokens(self) -> float:
        return len(self._idle) * self.block_tokens + self._other_tokens

    @property
    def oldest_idle_since(self) -> float:
        return next(iter(self._stale)).idle_since if self._stale else self.oldest_warm_since

    @property
    def oldest_warm_since(self) -> float:
        return next(iter(self._warm)).idle_since if self._warm else inf

    def look_up(self, request: Request, guess: Match = NO_MATCH) -> Match:
        """Most engines hold the same shared start, so another's match is a good guess."""
        blocks, size = request.sizes.blocks, request.sizes.block_tokens
        if not blocks or not (blocks[0] in self._computed or blocks[0] in self._held):
            return NO_MATCH
        cached = size * _leading(blocks, self._computed, guess.cached // size)
        held = size * _leading(blocks, self._held, guess.held // size)
        if cached == guess.cached and held == guess.held:
            return guess
        return Match(min(cached, request.sizes.prompt_tokens - 1), held)

    def context_of(self, block: int) -> Context | None:
        """None unless the block is idle."""
        return self._idle.get(block)

    def holders(self, block: int) -> int:
        return (block in self._held) + self._sharers[block]

    def lately_evicted(self, blocks: Sequence[int]) -> int:
        """How many of these blocks, from the first on, were evicted not long ago."""
        return bisect_left(
            blocks,
            True,
            key=lambda each: not (each in self._evicted or each in self._evicted_before),
        )

    def warm_tokens(self, priority: Priority = Priority.BATCH) -> float:
        """What this class and the higher ones have left warm."""
        blocks = sum(self._warm_blocks[: priority + 1])
        return blocks * self.block_tokens + sum(self._warm_other_tokens[: priority + 1])

    def has_warm_blocks(self, priority: Priority) -> bool:
        return any(self._warm_blocks[: priority + 1])

    def warm_contexts(self, least_tokens: float) -> int:
        least_blocks = max(least_tokens / self.block_tokens, 1)
        return sum(len(context.blocks) >= least_blocks for context in self._warm)

    # Changes

    def hold(self, request: Request) -> None:
        if not (blocks := request.sizes.blocks):
            return
        self._count_holds(request, 1)
        self._sharers.update(self._held.intersection(blocks))
        self._held.update(blocks)
        for context in set(map(self._idle.pop, self._idle.keys() & blocks)):
            kept = list(filter(self._idle.__contains__, context.blocks))
            self._resize(context, kept, context.other_tokens)

    def mark_computed(self, blocks: Sequence[int]) -> None:
        self._computed.update(blocks)

    def release(self, request: Request, now: float, trusted: int, other_tokens: int) -> list[int]:
        """Returns the blocks that fall idle. Past the first `trusted`, they are forgotten."""
        freed = self._let_go(request, trusted) if request.sizes.blocks else []
        newest = next(reversed(self._warm), None)
        if not freed and newest and not newest.blocks and newest.priority is request.priority:
            # Traffic without blocks would otherwise leave a context for every few tokens.
            newest.idle_since = now
            self._resize(newest, [], newest.other_tokens + other_tokens)
        elif freed or other_tokens:
            context = Context([], 0.0, now, request.priority)
            self._warm[context] = None
            self._idle.update(dict.fromkeys(freed, context))
            self._resize(context, freed, other_tokens)
        return freed

    def evict_to(self, idle_tokens: float) -> None:
        while (surplus := self.idle_tokens - max(idle_tokens, 0)) > 0.5:
            self.has_evicted = True
            context = next(iter(self._stale or self._warm))
            if context.other_tokens:
                self._resize(context, context.blocks, max(context.other_tokens - ceil(surplus), 0))
                continue
            count = ceil(surplus / self.block_tokens)
            evicted = context.blocks[-count:]
            for block in evicted:
                del self._idle[block]
            self._computed.difference_update(evicted)
            if 2 * len(self._evicted) > len(self._computed):
                self._evicted_before, self._evicted = self._evicted, set()
            self._evicted.update(evicted)
            self._resize(context, context.blocks[:-count], 0)

    def keep_warm_since(self, since: float) -> None:
        """Makes warm exactly the contexts that have been idle since that time or later."""
        while self._warm and (context := next(iter(self._warm))).idle_since < since:
            del self._warm[context]
            self._stale[context] = None
            self._count_warm(context, -1)
        while self._stale and (context := next(reversed(self._stale))).idle_since >= since:
            del self._stale[context]
            self._warm[context] = None
            self._warm.move_to_end(context, last=False)
            self._count_warm(context, 1)

    def _let_go(self, request: Request, trusted: int) -> list[int]:
        blocks = request.sizes.blocks
        self._count_holds(request, -1)
        shared = self._sharers.keys() & blocks
        for block in shared:
            if others := self._sharers.pop(block) - 1:
                self._sharers[block] = others
        freed = list(dict.fromkeys(filterfalse(shared.__contains__, blocks)))
        self._held.difference_update(freed)
        self._computed.difference_update(set(blocks[trusted:]) - shared)
        return list(filter(self._computed.__contains__, freed))

    def _count_holds(self, request: Request, sign: int) -> None:
        self._holds += sign * len(request.sizes.blocks)
        self._hold_tokens += sign * len(request.sizes.blocks) * request.sizes.block_tokens
        if self._holds:
            self.block_tokens = self._hold_tokens / self._holds

    def _count_warm(self, context: Context, sign: int) -> None:
        self._warm_blocks[context.priority] += sign * len(context.blocks)
        self._warm_other_tokens[context.priority] += sign * context.other_tokens

    def _resize(self, context: Context, blocks: list[int], other_tokens: float) -> None:
        if is_warm := context in self._warm:
            self._count_warm(context, -1)
        self._other_tokens += other_tokens - context.other_tokens
        context.blocks, context.other_tokens = blocks, other_tokens
        if is_warm:
            self._count_warm(context, 1)
        if not blocks:
            del self.awaited[context]
            if not other_tokens:
                del (self._warm if is_warm else self._stale)[context]


def look_up_all(request: Request, caches: Iterable[CacheMirror]) -> list[Match]:
    matches, match = [], NO_MATCH
    for cache in caches:
        match = cache.look_up(request, guess=match)
        matches.append(match)
    return matches


def _leading(blocks: Sequence[int], known: set[int], guess: int) -> int:
    """A block outlasts those that follow it, so the first that is missing can be bisected."""
    if (guess == len(blocks) or blocks[guess] not in known) and (
        not guess or blocks[guess - 1] in known
    ):
        return guess
    return bisect_left(blocks, True, key=lambda block: block not in known)
