"""vLLM's KV cache, in tokens: shared prefix blocks, and eviction of those that no one holds."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Sequence


class KvCache:
    def __init__(self, capacity: int, block_tokens: int, host_tokens: int = 0) -> None:
        """Host memory gets a copy of every block, and has an order of eviction of its own."""
        self.capacity = capacity
        self.block_tokens = block_tokens
        self.used = 0
        """Tokens held by running sequences, with each shared block counted once."""
        self._holders: dict[int, int] = {}
        self._evictable: OrderedDict[int, None] = OrderedDict()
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
        self.used += tokens
        while self._evictable and len(self._evictable) * self.block_tokens > self.free:
            self._evictable.popitem(last=False)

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
            self._evictable.pop(block, None)

    def release(self, tokens: int, blocks: Sequence[int]) -> None:
        self.used -= tokens
        for block in reversed(blocks):
            self._holders[block] -= 1
            if self._holders[block]:
                self.used += self.block_tokens
            else:
                del self._holders[block]
                self._evictable[block] = None
        if self._host_blocks:
            self._copy_to_host(blocks)

    def _copy_to_host(self, blocks: Sequence[int]) -> None:
        for block in reversed(blocks):
            self._on_host[block] = None
            self._on_host.move_to_end(block)
        while len(self._on_host) > self._host_blocks:
            self._on_host.popitem(last=False)
