"""vLLM's KV cache, in tokens: shared prefix blocks, and eviction of those that no one holds."""

from collections import OrderedDict
from collections.abc import Sequence


class KvCache:
    def __init__(self, capacity: int, block_tokens: int) -> None:
        self.capacity = capacity
        self.block_tokens = block_tokens
        self.used = 0
        """Tokens held by running sequences, with each shared block counted once."""
        self._holders: dict[int, int] = {}
        self._evictable: OrderedDict[int, None] = OrderedDict()

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def look_up(self, blocks: Sequence[int]) -> tuple[int, int]:
        """How many leading blocks are cached, and how many of those are in use already."""
        hits = in_use = 0
        for block in blocks:
            if block in self._holders:
                in_use += 1
            elif block not in self._evictable:
                break
            hits += 1
        return hits, in_use

    def allocate(self, tokens: int) -> None:
        self.used += tokens
        while self._evictable and len(self._evictable) * self.block_tokens > self.free:
            self._evictable.popitem(last=False)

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
