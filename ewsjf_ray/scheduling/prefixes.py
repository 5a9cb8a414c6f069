"""Which prompt prefixes an engine probably has cached."""

from bisect import bisect_left
from collections import OrderedDict

from ewsjf_ray.scheduling.request import Request


class PrefixIndex:
    """Mirrors vLLM's eviction: least recently used first, and a prompt's tail before its head."""

    def __init__(self, capacity_tokens: int) -> None:
        self._capacity_tokens = capacity_tokens
        self._blocks: OrderedDict[int, None] = OrderedDict()

    def cached_tokens(self, request: Request) -> int:
        blocks = request.blocks
        if not blocks or blocks[0] not in self._blocks:
            return 0
        # A block is cached only if all before it are, so the first miss can be bisected.
        hits = bisect_left(blocks, True, key=lambda block: block not in self._blocks)
        return min(hits * request.block_tokens, request.prompt_tokens - 1)

    def touch(self, request: Request) -> None:
        for block in reversed(request.blocks):
            self._blocks[block] = None
            self._blocks.move_to_end(block)
        while len(self._blocks) * request.block_tokens > self._capacity_tokens:
            self._blocks.popitem(last=False)
