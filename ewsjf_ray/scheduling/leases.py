"""Capacity as leases: each is tied to one life of one engine, and is returned exactly once."""

from collections import Counter
from dataclasses import dataclass
from math import inf

from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.cache.hit_check import HitCheck
from ewsjf_ray.scheduling.cache.mirror import CacheMirror
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.pace import Pace
from ewsjf_ray.scheduling.prefills import Prefill, Prefills
from ewsjf_ray.scheduling.request import Request

READING_LIFETIME_S = 5.0
"""Several polls of an engine's metrics."""
KV_SLACK = 1.15
KV_LEARNING = 0.1


@dataclass(eq=False, slots=True)
class Lease:
    request: Request
    engine: "EngineLoad"
    admitted_at: float
    length: int
    """Prompt tokens that this engine has not cached."""
    output_tokens: int
    """The estimate that KV is held for, over all sequences."""
    prefill_ends_at: float
    """An estimate. It stands in for the first token of a call that is not streamed."""
    promoted: bool = False
    """Chosen by the starvation guard."""
    answered: bool = False
    """The engine has given a token, so its prompt is surely computed."""

    @property
    def engine_id(self) -> str:
        return self.engine.id

    @property
    def private_tokens(self) -> int:
        """KV that no other request can share."""
        request = self.request
        in_blocks = (
            len(request.sizes.blocks) * request.sizes.block_tokens if self.engine.caches else 0
        )
        return request.sizes.prompt_tokens - in_blocks + self.output_tokens


class EngineLoad:
    """The leases of one engine, and their running totals."""

    def __init__(self, engine_id: str, capacity: Capacity) -> None:
        self.id = engine_id
        self.capacity = capacity
        self.kv_capacity = capacity.kv_tokens
        """As stated, or more where the engine is seen to hold more."""
        self._last_computed = 0
        self.caches = capacity.prefix_caching
        self.draining = False
        self.cache = CacheMirror()
        self.hits = HitCheck(window_tokens=2 * capacity.kv_tokens)
        self.prefills = Prefills(capacity)
        self.pace = Pace()
        self.adapters: frozenset[str] = frozenset()
        """Loaded. Those with a lease are active too."""
        self.active_adapters: Counter[str] = Counter()
        self.leases: set[Lease] = set()
        self.prefilling: dict[Lease, Prefill] = {}
        self.sequences = 0
        self.kv_tokens = 0
        """With each shared block counted once."""
        self.prefill_tokens = 0
        self.backed_up_until = -inf
        """While vLLM works off requests that we took to be past their prefill."""
        self._private_tokens = 0
        self._context_tokens = 0
        self._certain_kv_tokens = 0
        self._kv_correction = 0
        self._reading: tuple[float, int] | None = None
        self._reading_expires_at = 0.0

    @property
    def cache_tokens(self) -> float:
        """What it keeps before it forgets a block. Host memory holds a copy of the GPU's."""
        return self.hits.scale * max(self.kv_capacity, self.capacity.host_kv_tokens)

    def kv_used(self, now: float) -> int:
        if now >= self._reading_expires_at:
            return self.kv_tokens
        certain = min(self._certain_kv_tokens, self.kv_tokens)
        return max(self.kv_tokens + self._kv_correction, certain)

    def decode_s(self, cost: PrefillCost) -> float:
        """A step with no prefill in it."""
        return cost.decode_step(self.sequences - len(self.prefilling), self._context_tokens)

    def decode_s_with(self, request: Request, cost: PrefillCost) -> float:
        """Once this request and all others are past their prefill."""
        joining = sum(lease.request.sizes.prompt_tokens for lease in self.prefilling)
        context_tokens = self._context_tokens + joining + request.sizes.prompt_tokens
        return cost.decode_step(self.sequences + request.sizes.sequences, context_tokens)

    def take(self, lease: Lease, lane: Lane, cost: PrefillCost) -> None:
        request = lease.request
        chunk = self.capacity.chunk(lease.length, request.sizes.prompts)
        # The first token of a call with many prompts marks the end of only one.
        observed = request.sizes.streamed and request.sizes.prompts == 1
        prefill = Prefill(
            lane, request.sizes.prompt_tokens, request.sizes.prompts, chunk, lease.length, observed
        )
        self.prefills.add(
            prefill, lease.admitted_at, cost, self.decode_s(cost), alone=not self.leases
        )
        self.leases.add(lease)
        self.prefilling[lease] = prefill
        self.prefill_tokens += lease.length
        if self.caches and request.sizes.blocks:
            self.cache.hold(request)
        self._count_memory(lease, 1)

    def first_token(self, lease: Lease, now: float) -> None:
        lease.answered = True
        if lease.request.sizes.prompts == 1:
            self._end_prefill(lease, now)

    def give_back(self, lease: Lease, now: float) -> list[int]:
        """Returns the blocks that fall idle."""
        request = lease.request
        self._end_prefill(lease, now, computed=lease.answered)
        self._context_tokens -= request.sizes.prompt_tokens
        self.leases.remove(lease)
        idle = []
        if self.caches and request.sizes.blocks:
            known = request.sizes.prompt_tokens - (0 if lease.answered else lease.length - 1)
            idle = self.cache.release(request, now, trusted=known // request.sizes.block_tokens)
        self._count_memory(lease, -1)
        if not self.leases:
            self.backed_up_until = -inf
        return idle

    def assume_cached(self, request: Request, now: float) -> None:
        """For a replay that starts on a warm engine."""
        if self.caches:
            self.cache.hold(request)
            self.cache.mark_computed(request.sizes.blocks)
            self.cache.release(request, now, trusted=len(request.sizes.blocks))

    def advance(self, now: float) -> None:
        """Ends the prefills that no token will mark, once they should be over."""
        if over := self.prefills.advance(now):
            for lease in [lease for lease, prefill in self.prefilling.items() if prefill in over]:
                self._end_prefill(lease, now)

    def correct(self, kv_usage: float, waiting: int, now: float, cost: PrefillCost) -> None:
        """Takes in polled metrics. A repeated reading may be frozen, so it is left to expire."""
        if (kv_usage, waiting) == self._reading:
            return
        self._reading = (kv_usage, waiting)
        self._reading_expires_at = now + READING_LIFETIME_S
        self._learn_capacity(kv_usage, waiting)
        measured = round(kv_usage * self.kv_capacity)
        unseen = max(waiting - sum(lease.request.sizes.sequences for lease in self.prefilling), 0)
        mean_length = self._certain_kv_tokens / max(self.sequences, 1)
        estimated = any(
            not lease.answered and lease not in self.prefilling for lease in self.leases
        )
        behind = unseen * (cost(mean_length) - cost.c0) if estimated else 0.0
        self.backed_up_until = now + behind
        # vLLM allocates a prompt chunk by chunk, so what is in prefill may not show yet.
        pending = sum(lease.length + lease.output_tokens for lease in self.prefilling)
        expected = min(
            max(self.kv_tokens, measured), measured + pending + round(unseen * mean_length)
        )
        self._kv_correction = expected - self.kv_tokens

    def _learn_capacity(self, kv_usage: float, waiting: int) -> None:
        """A sliding-window, hybrid or Mamba model's stated size is for requests of one length.
        Others may take less for each token. Where they take more, `correct` sees to it."""
        computed = self.kv_tokens - self.prefill_tokens
        computed -= sum(lease.output_tokens for lease in self.leases)
        # A reading may be older than the latest leases.
        surely, self._last_computed = min(computed, self._last_computed), computed
        if kv_usage < 0.1:
            return
        stated, seen = self.capacity.kv_tokens, surely / kv_usage
        target = min(seen, 16 * stated) if seen > KV_SLACK * stated and not waiting else stated
        self.kv_capacity += round(KV_LEARNING * (target - self.kv_capacity))

    def _end_prefill(self, lease: Lease, now: float, *, computed: bool = True) -> None:
        if (prefill := self.prefilling.pop(lease, None)) is None:
            return
        request = lease.request
        self.prefills.remove(prefill, now)
        self.prefill_tokens -= lease.length
        self._context_tokens += request.sizes.prompt_tokens
        if computed and self.caches:
            self.cache.mark_computed(request.sizes.blocks)
            cached = request.sizes.prompt_tokens - lease.length
            unseen = request.sizes.block_tokens + lease.output_tokens
            self.hits.expect(request.sizes.prompt_tokens, cached, unseen)

    def _count_memory(self, lease: Lease, sign: int) -> None:
        if adapter := lease.request.adapter:
            self.active_adapters[adapter] += sign
            if not self.active_adapters[adapter]:
                del self.active_adapters[adapter]
        self.sequences += sign * lease.request.sizes.sequences
        self._private_tokens += sign * lease.private_tokens
        self._certain_kv_tokens += sign * lease.length
        self.kv_tokens = self._private_tokens + self.cache.held_tokens
        room = self.cache_tokens - self.kv_tokens
        if self.cache.idle_tokens > room and self.cache.evict_to(room):
            self.hits.evicted()
