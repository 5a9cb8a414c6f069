"""Capacity as leases: each is tied to one life of one engine, and is returned exactly once."""

from collections import Counter
from dataclasses import dataclass
from math import inf

from ewsjf_ray.scheduling.cache.accuracy import Expected, MirrorAccuracy
from ewsjf_ray.scheduling.cache.mirror import CacheMirror
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.engine.forecast import Forecast, Prefill
from ewsjf_ray.scheduling.engine.memory import Memory, Reading
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.step_times import StepTimes


@dataclass(eq=False, slots=True)
class Lease:
    request: Request
    engine: "EngineLoad"
    admitted_at: float
    length: int
    """Prompt tokens that this engine has not cached."""
    prefill_ends_at: float
    """A forecast. It stands in for the first token of a call that is not streamed."""
    promoted: bool = False
    """The guard let it in."""
    answered: bool = False
    """The engine has given a token, so its prompt is surely computed."""
    output_tokens: int = 0
    """As last reported, over all its sequences."""
    expected: Expected | None = None
    """What the mirror had of its prompt."""

    @property
    def engine_id(self) -> str:
        return self.engine.id

    @property
    def disputed_tokens(self) -> int:
        """The part of `length` that the mirror had, and that this engine usually says it lacks."""
        matched = self.expected.tokens if self.expected else 0
        return max(self.length - (self.request.sizes.prompt_tokens - matched), 0)


class EngineLoad:
    """The leases of one engine, and all that follows from them."""

    def __init__(self, engine_id: str, capacity: Capacity, prior: StepTimes) -> None:
        self.id = engine_id
        self.capacity = capacity
        self.prior = prior
        self.paused_until = -inf
        self.adapters: frozenset[str] = frozenset()
        """Loaded. Those with a lease are active too."""
        self.active_adapters: Counter[str] = Counter()
        self.leases: set[Lease] = set()
        self.prefilling: dict[Request, Lease] = {}
        self.sequences = 0
        self.prefill_tokens = 0
        self.answers = 0
        """How many requests it has answered. Its step times are learned from them."""
        self.backed_up_until = -inf
        """While vLLM works off requests that we took to be past their prefill."""
        self.forecast = Forecast(capacity, prior)
        self.memory = Memory(capacity.kv_tokens)
        self.cache = CacheMirror()
        self.accuracy = MirrorAccuracy()
        self._unshared_tokens = 0

    @property
    def times(self) -> StepTimes:
        return self.forecast.times

    @property
    def draining(self) -> bool:
        return self.paused_until == inf

    @property
    def leased_tokens(self) -> float:
        """Prompts, with each shared block counted once, and the replies so far."""
        return self._unshared_tokens + self.cache.held_tokens + self.forecast.replies.output_tokens

    def kv_used(self, now: float) -> float:
        return self.memory.used(self.leased_tokens, now)

    @property
    def cache_tokens(self) -> float:
        """What it keeps before it forgets a block. Host memory holds a copy of the GPU's."""
        return self.accuracy.size * max(self.memory.capacity, self.capacity.host_kv_tokens)

    def take(self, lease: Lease, prefill: Prefill) -> None:
        request = lease.request
        self.forecast.add(prefill)
        self.leases.add(lease)
        self.prefilling[request] = lease
        if self.capacity.prefix_caching:
            lease.expected = self.accuracy.expect(
                request, self.cache, self.prefill_tokens, lease.admitted_at
            )
            self.cache.hold(request)
        self.prefill_tokens += lease.length
        self._count(request, 1)

    def first_token(self, lease: Lease, now: float) -> None:
        lease.answered = True
        if lease in self.leases and lease.request.sizes.prompts == 1:
            self.advance(now)
            self.forecast.first_token(lease.request, now)
            self._end_prefill(lease.request, computed=True)

    def give_back(self, lease: Lease, now: float) -> list[int]:
        """Returns the blocks that fall idle."""
        request, sizes = lease.request, lease.request.sizes
        self.advance(now)
        self.forecast.remove(request)
        self._end_prefill(request, computed=lease.answered)
        self.leases.remove(lease)
        idle = []
        if self.capacity.prefix_caching:
            computed = sizes.prompt_tokens - (0 if lease.answered else lease.length - 1)
            left_behind = self._unshared(request) + lease.output_tokens if lease.answered else 0
            idle = self.cache.release(request, now, computed // sizes.block_tokens, left_behind)
        self._count(request, -1)
        self.answers += lease.answered
        if not self.leases:
            self.backed_up_until = -inf
        return idle

    def assume_cached(self, request: Request, now: float) -> None:
        """For a replay that starts on a warm engine."""
        if self.capacity.prefix_caching:
            self.cache.hold(request)
            self.cache.mark_computed(request.sizes.blocks)
            self.cache.release(request, now, trusted=len(request.sizes.blocks), other_tokens=0)

    def advance(self, now: float) -> None:
        for request in self.forecast.advance(now):
            self._end_prefill(request, computed=True)

    def correct(self, reading: Reading, now: float) -> bool:
        """Takes in polled metrics. False if they say nothing new."""
        if not self.memory.is_new(reading):
            return False
        self.advance(now)
        self.memory.read(reading, self.leased_tokens, self.prefill_tokens, now)
        # Only the forecast says that a call without a stream is past its prefill.
        unseen = reading.waiting - sum(each.sizes.sequences for each in self.prefilling)
        lengths = [
            lease.length / lease.request.sizes.sequences
            for lease in (self.leases if unseen > 0 else ())
            if not lease.answered and lease.request not in self.prefilling
        ]
        behind_s = unseen * self.times.prefill(0, sum(lengths) / len(lengths)) if lengths else 0.0
        self.backed_up_until = now + behind_s
        return True

    def _end_prefill(self, request: Request, *, computed: bool) -> None:
        if lease := self.prefilling.pop(request, None):
            self.prefill_tokens -= lease.length
            if computed and self.capacity.prefix_caching:
                self.cache.mark_computed(request.sizes.blocks)

    def _unshared(self, request: Request) -> int:
        """Its prompt tokens that are in no block, and that no other request can use."""
        sizes = request.sizes
        in_blocks = len(sizes.blocks) * sizes.block_tokens if self.capacity.prefix_caching else 0
        return sizes.prompt_tokens - in_blocks

    def _count(self, request: Request, sign: int) -> None:
        if adapter := request.adapter:
            self.active_adapters[adapter] += sign
            if not self.active_adapters[adapter]:
                del self.active_adapters[adapter]
        self.sequences += sign * request.sizes.sequences
        self._unshared_tokens += sign * self._unshared(request)
        self.cache.evict_to(self.cache_tokens - self.leased_tokens)
