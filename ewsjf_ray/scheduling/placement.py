"""Which engine gets a request."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.admission import has_memory, prefill_opens_at
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.traffic import Traffic

FULL_CACHE_TOKENS = 512
"""A full KV cache counts as much towards load as this many prompt tokens in prefill."""
CROWDED = 1.25
"""Times the mean KV in use."""
NEARLY_FULL_MARGIN = 0.1
HUGE_SHARE = 0.25


class Assignment(NamedTuple):
    engine: EngineLoad
    length: int
    """Prompt tokens that this engine has not cached."""
    output_tokens: int


class Placer:
    """One round's view of the engines."""

    def __init__(
        self,
        engines: Sequence[EngineLoad],
        policy: Policy,
        traffic: Traffic,
        cost: PrefillCost,
        now: float,
    ) -> None:
        self._engines = engines
        self._admission = policy.admission
        self._placement = policy.placement
        self._traffic = traffic
        self._cost = cost
        self._now = now
        self._express = self._express_engines()
        self.opens_at = inf
        """When time alone will open an engine that turned a request away in this round."""

    @property
    def step_tokens(self) -> int:
        """What all the engines together prefill in one step."""
        return sum(engine.capacity.max_num_batched_tokens for engine in self._engines)

    def place(self, request: Request, leave_room_for: Request | None = None) -> Assignment | None:
        """The least loaded engine with room, where cached tokens count against load."""
        rules, now = self._admission, self._now
        output_tokens = self._traffic.output_tokens_held(request)
        kv_tokens = request.prompt_tokens + output_tokens
        best, best_load, shortest = None, inf, request.prompt_tokens
        for engine in self._candidates(request):
            length = request.prompt_tokens - engine.prefixes.cached_tokens(request)
            shortest = min(shortest, length)
            short = length <= rules.short_tokens
            headroom = rules.kv_headroom if rules.lane and not short else 0.0
            if not (
                has_memory(engine, kv_tokens, request.sequences, headroom, now)
                and self._has_come(prefill_opens_at(engine, length, rules))
                and (short or self._open_to_long(engine, request, length))
                and (not leave_room_for or self._leaves_room(engine, request, leave_room_for))
            ):
                continue
            load = self._load(engine, short) - self._affinity(engine, request, length)
            if load < best_load:
                best, best_load = Assignment(engine, length, output_tokens), load
        if best and shortest < best.length and self._can_wait_for_cache(best.engine):
            return None
        return best

    def _candidates(self, request: Request) -> Sequence[EngineLoad]:
        if not request.avoid:
            return self._engines
        return [e for e in self._engines if e.id not in request.avoid] or self._engines

    def _kv_tokens(self, request: Request) -> int:
        return request.prompt_tokens + self._traffic.output_tokens_held(request)

    def _leaves_room(self, engine: EngineLoad, request: Request, winner: Request) -> bool:
        """Room for a huge winner is slow to come, so only the emptiest engine saves up for it."""
        winners_tokens, capacity = self._kv_tokens(winner), engine.capacity
        share = max(winners_tokens / capacity.kv_tokens, winner.sequences / capacity.max_num_seqs)
        if share > HUGE_SHARE:
            emptiest = min(self._candidates(winner), key=lambda other: other.kv_tokens)
            if engine is not emptiest:
                return True
        kv_tokens = self._kv_tokens(request) + winners_tokens
        sequences = request.sequences + winner.sequences
        headroom = self._admission.kv_headroom
        return has_memory(engine, kv_tokens, sequences, headroom, self._now)

    def _express_engines(self) -> Sequence[EngineLoad]:
        """As many as short requests would keep busy, and never all."""
        if not self._placement.by_length:
            return ()
        count = len(self._engines)
        return self._engines[: min(round(count * self._traffic.short_share), count - 1)]

    def _open_to_long(self, engine: EngineLoad, request: Request, length: int) -> bool:
        """An express engine takes one more long prefill for each `patience` that this one has
        waited. So it is clear while the others cope, and costs no throughput when they do not."""
        if engine not in self._express:
            return True
        patience = self._placement.patience * self._cost(length)
        return self._has_come(request.arrived_at + patience * (engine.long_prefills + 1))

    def _has_come(self, time: float) -> bool:
        if time > self._now:
            self.opens_at = min(self.opens_at, time)
        return time <= self._now

    def _load(self, engine: EngineLoad, short: bool) -> float:
        """In prompt tokens."""
        decoding = FULL_CACHE_TOKENS * engine.kv_tokens / engine.capacity.kv_tokens
        if short and self._placement.by_length and engine.capacity.long_prefill_token_threshold:
            return decoding + engine.short_step_tokens + engine.long_step_tokens
        return decoding + engine.prefill_tokens

    def _affinity(self, engine: EngineLoad, request: Request, length: int) -> float:
        """Nothing for a crowded engine, or one shared system prompt would draw all traffic."""
        cached = request.prompt_tokens - length
        if not cached or not self._placement.prefix_affinity:
            return 0.0
        mean = sum(other.kv_tokens for other in self._engines) / len(self._engines)
        crowded = engine.kv_tokens > CROWDED * mean + request.prompt_tokens
        return 0.0 if crowded else self._placement.affinity_weight * cached

    def _can_wait_for_cache(self, alternative: EngineLoad) -> bool:
        """When every engine is nearly full, the first free place is rarely on the one with the
        prefix. Waiting for that one then leaves little unused."""
        return self._placement.prefix_affinity and not has_memory(
            alternative, 0, 0, NEARLY_FULL_MARGIN, self._now
        )
