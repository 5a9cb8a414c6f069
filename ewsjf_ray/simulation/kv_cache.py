"""vLLM's KV cache, in tokens: shared prefix blocks, and eviction of those that no one holds."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Hashable, Sequence


class KvCache:
    def __init__(self, capacity: int, block_tokens: int, host_tokens: int = 0) -> None:
        """Host memory gets a copy of every block, and has an order of eviction of its own."""
        self.capacity = capacity
        self.block_tokens = block_tokens
        self.used = 0
        """Tokens held by running sequences, with each shared block counted once."""
        self._holders: dict[int, int] = {}
        self._evictable: OrderedDict[Hashable, int] = OrderedDict()
        """The tokens of each block and each tail that no sequence holds, oldest first."""
        self._evictable_tokens = 0
        self._host_blocks = host_tokens // block_tokens
        self._on_host: OrderedDict[int, None] = OrderedDict()

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def look_up(self, blocks: Sequence[int]) -> tuple[int, int, int]:
        """How many leading blocks are cached, and of those, in use already, and only on the host.

        A block outlasts those that follow it, so each count can be bisected.
        """
        in_use = bisect_left(blocks, True, key=lambda block: block not in self._holders)
        on_gpu = bisect_left(blocks, True, in_use, key=lambda block: block not in self._evictable)
        hits = bisect_left(blocks, True, on_gpu, key=lambda block: block not in self._on_host)
        return hits, in_use, hits - on_gpu

    def allocate(self, tokens: int) -> None:
        """Evicts as needed: a block goes whole, and a tail shrinks from its end."""
        self.used += tokens
        excess = self.used + self._evictable_tokens - self.capacity
        while excess > 0 and self._evictable:
            oldest = next(iter(self._evictable))
            evicted = self._evictable[oldest]
            if evicted > excess + self.block_tokens:
                # A whole block at a time, so that most steps have nothing to evict.
                evicted = -(-excess // self.block_tokens) * self.block_tokens
                self._evictable[oldest] -= evicted
            else:
                del self._evictable[oldest]
            self._evictable_tokens -= evicted
            excess -= evicted

    def preload(self, blocks: Sequence[int]) -> None:
        self.share(blocks)
        self.allocate(len(blocks) * self.block_tokens)
        self.release(len(blocks) * self.block_tokens, blocks)

    def share(self, blocks: Sequence[int]) -> None:
        """Holds blocks by their id. The caller allocates their tokens as for any others."""
        for block in blocks:
            if block in self._holders:
                self.used -= self.block_tokens
            self._holders[block] = self._holders.get(block, 0) + 1
            self._evictable_tokens -= self._evictable.pop(block, 0)

    def take_tail(self, owner: Hashable) -> int:
        """The tokens that are left of an owner's tail. The caller allocates them again."""
        tokens = self._evictable.pop(owner, 0)
        self._evictable_tokens -= tokens
        return tokens

    def release(self, tokens: int, blocks: Sequence[int], owner: Hashable = None) -> None:
        """Frees a sequence's tokens, which begin with `blocks`.

        The rest is its tail: the reply, and any of the prompt that has no block ids. Given an
        owner, the tail stays cached and ages as blocks do, though no other sequence can hit it.
        """
        self.used -= tokens
        if owner is not None and (tail_tokens := tokens - len(blocks) * self.block_tokens):
            self._evictable[owner] = tail_tokens
            self._evictable_tokens += tail_tokens
        for block in reversed(blocks):
            self._holders[block] -= 1
            if self._holders[block]:
                self.used += self.block_tokens
            else:
                del self._holders[block]
                self._evictable[block] = self.block_tokens
                self._evictable_tokens += self.block_tokens
        if self._host_blocks:
            self._copy_to_host(blocks)

    def _copy_to_host(self, blocks: Sequence[int]) -> None:
        for block in reversed(blocks):
            self._on_host[block] = None
            self._on_host.move_to_end(block)
        while len(self._on_host) > self._host_blocks:
            self._on_host.popitem(last=False)
