"""A mirror of one engine's prefix cache: the blocks in use, and the idle ones with their age.

It evicts as vLLM does: least recently used first, and a prompt's tail before its head.
"""

from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from math import inf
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
    """The blocks that one request left idle when it ended."""

    blocks: list[int]
    idle_since: float
    priority: Priority


class CacheMirror:
    def __init__(self) -> None:
        self.block_tokens = 1.0
        """The mean over the running requests. It varies where sizes are estimates."""
        self._holds = self._hold_tokens = 0
        self._held: set[int] = set()
        self._sharers: Counter[int] = Counter()
        """The holders of a block beyond its first."""
        self._computed: set[int] = set()
        self._idle: dict[int, Context] = {}
        self._stale: OrderedDict[Context, None] = OrderedDict()
        self._warm: OrderedDict[Context, None] = OrderedDict()
        """Both oldest first. A context is warm until it has been idle for the horizon."""
        self._warm_blocks = [0] * len(Priority)
        self.awaited: Counter[Context] = Counter()
        """Idle contexts, each with the number of waiting requests that continue it."""

    @property
    def held_tokens(self) -> int:
        return round(len(self._held) * self.block_tokens)

    @property
    def idle_tokens(self) -> float:
        return len(self._idle) * self.block_tokens

    def look_up(self, request: Request, guess: Match = NO_MATCH) -> Match:
        """Most engines hold the same shared start, so another's match is a good guess."""
        blocks, size = request.sizes.blocks, request.sizes.block_tokens
        if (
            guess is NO_MATCH
            and blocks
            and not (blocks[0] in self._computed or blocks[0] in self._held)
        ):
            return guess
        cached = size * _leading(blocks, self._computed, guess.cached // size)
        held = size * _leading(blocks, self._held, guess.held // size)
        if cached == guess.cached and held == guess.held:
            return guess
        return Match(min(cached, request.sizes.prompt_tokens - 1), held)

    def context_of(self, block: int) -> Context | None:
        """None unless the block is idle."""
        return self._idle.get(block)

    def hold(self, request: Request) -> None:
        self._count_holds(request, 1)
        blocks, idle = request.sizes.blocks, self._idle
        self._sharers.update(self._held.intersection(blocks))
        self._held.update(blocks)
        for context in set(map(idle.pop, idle.keys() & blocks)):
            self._shrink(context, list(filter(idle.__contains__, context.blocks)))

    def mark_computed(self, blocks: Sequence[int]) -> None:
        self._computed.update(blocks)

    def release(self, request: Request, now: float, trusted: int) -> list[int]:
        """Returns the blocks that fall idle. Past the first `trusted`, they are forgotten."""
        self._count_holds(request, -1)
        shared = self._sharers.keys() & request.sizes.blocks
        for block in shared:
            if others := self._sharers.pop(block) - 1:
                self._sharers[block] = others
        freed = list(dict.fromkeys(filterfalse(shared.__contains__, request.sizes.blocks)))
        self._held.difference_update(freed)
        self._computed.difference_update(set(request.sizes.blocks[trusted:]) - shared)
        if freed := list(filter(self._computed.__contains__, freed)):
            context = Context(freed, now, request.priority)
            self._idle.update(dict.fromkeys(freed, context))
            self._warm[context] = None
            self._warm_blocks[context.priority] += len(freed)
        return freed

    def evict_to(self, idle_tokens: float) -> bool:
        """Whether any went."""
        surplus = left = max(len(self._idle) - max(int(idle_tokens // self.block_tokens), 0), 0)
        while left:
            context = next(iter(self._stale or self._warm))
            evicted = context.blocks[-left:]
            for block in evicted:
                del self._idle[block]
            self._computed.difference_update(evicted)
            self._shrink(context, context.blocks[:-left])
            left -= len(evicted)
        return surplus > 0

    def warm_tokens(self, since: float, priority: Priority = Priority.BATCH) -> int:
        """Idle since that time or later, and left by this class or a higher one."""
        while self._warm and (context := next(iter(self._warm))).idle_since < since:
            del self._warm[context]
            self._stale[context] = None
            self._warm_blocks[context.priority] -= len(context.blocks)
        while self._stale and (context := next(reversed(self._stale))).idle_since >= since:
            del self._stale[context]
            self._warm[context] = None
            self._warm.move_to_end(context, last=False)
            self._warm_blocks[context.priority] += len(context.blocks)
        return round(sum(self._warm_blocks[: priority + 1]) * self.block_tokens)

    def warm_contexts(self, least_tokens: float) -> int:
        """As of the last call of `warm_tokens`."""
        return sum(len(each.blocks) * self.block_tokens >= least_tokens for each in self._warm)

    @property
    def oldest_warm_since(self) -> float:
        return next(iter(self._warm)).idle_since if self._warm else inf

    def _count_holds(self, request: Request, sign: int) -> None:
        self._holds += sign * len(request.sizes.blocks)
        self._hold_tokens += sign * len(request.sizes.blocks) * request.sizes.block_tokens
        if self._holds:
            self.block_tokens = self._hold_tokens / self._holds

    def _shrink(self, context: Context, kept: list[int]) -> None:
        warm = context in self._warm
        if warm:
            self._warm_blocks[context.priority] -= len(context.blocks) - len(kept)
        context.blocks = kept
        if not kept:
            del (self._warm if warm else self._stale)[context]
            del self.awaited[context]


def look_up_all(request: Request, caches: Iterable[CacheMirror]) -> list[Match]:
    match = NO_MATCH
    return [
        match := cache.look_up(request, match) if request.sizes.blocks else match
        for cache in caches
    ]


def _leading(blocks: Sequence[int], known: set[int], guess: int) -> int:
    """A block outlasts those that follow it, so the first that is missing can be bisected."""
    if (guess == len(blocks) or blocks[guess] not in known) and (
        not guess or blocks[guess - 1] in known
    ):
        return guess
    return bisect_left(blocks, True, key=lambda block: block not in known)
