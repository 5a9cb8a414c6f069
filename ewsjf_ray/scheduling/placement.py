"""Which engine gets a request, or why none does."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import ceil, inf
from typing import NamedTuple

from ewsjf_ray.scheduling.adapters import AdapterSlots
from ewsjf_ray.scheduling.admission import Gate
from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.backlog.queues import QueueSet
from ewsjf_ray.scheduling.cache.mirror import Match, look_up_all
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Request

CROWDED = 1.25
"""Times the mean number of sequences."""


class Assignment(NamedTuple):
    engine: EngineLoad
    length: int
    """Prompt tokens that this engine has not cached."""
    lane: Lane
    evicts_warm: bool
    ttft: float


class Wait(Enum):
    ROOM = auto()
    """No engine has room for it."""
    PATIENCE = auto()
    """It would slow shorter lanes, and has not waited long enough for that."""
    PREFIX = auto()
    """For the engine that has its prefix, or is computing it."""
    COLD = auto()
    """It would evict warm contexts."""
    ADAPTER = auto()
    """For a LoRA slot."""
    REQUEUE = auto()
    """Its uncached length has changed, and belongs in another queue."""


class Refusal(NamedTuple):
    cause: Wait
    full: Sequence[EngineLoad] = ()
    """The engines that it would take if they had room."""


@dataclass(slots=True)
class Placer:
    gate: Gate
    queues: QueueSet
    warm: WarmCache
    slots: AdapterSlots

    def place(
        self, request: Request, barred: Collection[EngineLoad] = (), *, may_evict: bool = False
    ) -> Assignment | Refusal:
        if not (engines := self._eligible(request)):
            return Refusal(Wait.ADAPTER)
        found = look_up_all(request, [engine.cache for engine in engines])
        matches, most = dict(zip(engines, found, strict=True)), max(found)
        if self.queues.has_moved(request, length := request.sizes.prompt_tokens - most.cached):
            request.length = length
            return Refusal(Wait.REQUEUE)
        if request.sizes.blocks and self._waits_for_prefill(request, most.cached, matches):
            return Refusal(Wait.PREFIX)

        if is_cold := self.warm.is_cold(request, length):
            self.warm.stops_awaiting(request)
        answer, full = self._cheapest(request, matches, barred, may_evict=may_evict and is_cold)
        if isinstance(answer, Wait):
            return Refusal(answer, full)
        if answer.length > length:
            homes = [engine for engine, match in matches.items() if match.cached == most.cached]
            gain = max(self._affinity(home, matches[home]) for home in homes)
            if self._defers(request, gain - self._affinity(answer.engine, matches[answer.engine])):
                return Refusal(Wait.PREFIX, [engine for engine in homes if engine in full])
        return answer

    def _eligible(self, request: Request) -> Sequence[EngineLoad]:
        engines, adapter = self.gate.engines, request.adapter
        if request.only:
            engines = [engine for engine in engines if engine.id == request.only] or engines
        if adapter:
            engines = [engine for engine in engines if adapter in engine.adapters] or engines
        if request.avoid:
            engines = [engine for engine in engines if engine.id not in request.avoid] or engines
        if not adapter:
            return engines
        if not (with_slot := self.slots.open_to(request, engines)):
            patient_until = request.arrived_at + self._reply_s(engines[0])
            self.gate.has_come(self.slots.claim(request, engines, patient_until, self.gate.now))
        return with_slot

    def _reply_s(self, engine: EngineLoad) -> float:
        return self.gate.traffic.output_tokens * engine.decode_s(self.gate.cost)

    def _cheapest(
        self,
        request: Request,
        matches: dict[EngineLoad, Match],
        barred: Collection[EngineLoad],
        *,
        may_evict: bool,
    ) -> tuple[Assignment | Wait, list[EngineLoad]]:
        """The engine where it costs the fewest seconds, and those that have no room."""
        gate, now = self.gate, self.gate.now
        kv_tokens = request.sizes.prompt_tokens + gate.traffic.output_tokens_held(request)
        keeps_warm = self.warm.horizon > 0
        scarcity = self.slots.scarcity(gate.engines) if request.adapter else 0.0
        best, best_seconds, best_opens_at, full = None, inf, inf, []
        for position, engine in enumerate(gate.engines):
            if (match := matches.get(engine)) is None:
                continue
            length, fill = request.sizes.prompt_tokens - match.cached, 0.0
            if keeps_warm and self.warm.is_cold(request, length):
                fill = self.warm.fill(engine, request, length, now)
                if fill > 1 and not may_evict:
                    gate.has_come(self.warm.cools_at(engine))
                    continue
            lane = request.lane if length == request.length else self.queues.lane_of(length)
            if (
                not gate.has_memory(engine, request, kv_tokens - match.held, lane)
                or (opens_at := gate.opens_at(position, request, length, lane)) == inf
                or engine in barred
            ):
                full.append(engine)
                continue
            seconds = max(opens_at - now, 0) + fill * request.price
            seconds += self._ttft(engine, request, length + self._ignored(engine, match))
            if request.adapter and request.adapter not in engine.active_adapters:
                # It takes a step to bring in, and holds a slot for as long as its reply.
                seconds += gate.cost.c0 + scarcity * self._reply_s(engine)
            if (seconds := seconds - self._affinity(engine, match)) < best_seconds:
                best = (engine, length, lane, fill > 1)
                best_seconds, best_opens_at = seconds, opens_at
        if best is None:
            return Wait.ROOM if full else Wait.COLD, full
        if not gate.has_come(best_opens_at):
            return Wait.PATIENCE, full
        return Assignment(*best, ttft=self._ttft(best[0], request, best[1])), full

    def _ttft(self, engine: EngineLoad, request: Request, length: int) -> float:
        """Its own prefill, and all else in the steps that it waits for and takes."""
        cost = self.gate.cost
        steps = ceil(length / engine.capacity.chunk(length, request.sizes.prompts))
        others_s = engine.prefills.time_to_serve(steps, engine.decode_s(cost), self.gate.now)
        return others_s + cost.price(request, length) - cost.c0

    def _affinity(self, engine: EngineLoad, match: Match) -> float:
        """The prefill saved is engine time that others get, so it counts several times."""
        if not match.cached:
            return 0.0
        saved = self.gate.cost(match.cached) - self.gate.cost(self._ignored(engine, match))
        return self.gate.policy.placement.affinity_weight * saved

    def _ignored(self, engine: EngineLoad, match: Match) -> int:
        """Cached tokens that do not count for an engine. On a crowded one, those are what running
        requests hold: one system prompt would otherwise draw all traffic."""
        if not self.gate.policy.placement.prefix_affinity:
            return match.cached
        gate, shared = self.gate, min(match)
        if not shared or (surplus := engine.sequences - CROWDED * gate.mean_sequences) <= 1:
            return 0
        # A second copy must also cost less than decoding beside that surplus would.
        step_s = gate.cost.decode_step(surplus, surplus * shared) - gate.cost.c0
        return (
            shared if step_s * gate.traffic.output_tokens > gate.cost(shared) - gate.cost.c0 else 0
        )

    def _waits_for_prefill(
        self, request: Request, cached: int, matches: dict[EngineLoad, Match]
    ) -> bool:
        """If another request is computing most of what it lacks."""
        placement, cost = self.gate.policy.placement, self.gate.cost
        held = max(match.held for match in set(matches.values()))
        if (
            not placement.prefix_affinity
            or 2 * (held - cached) <= request.sizes.prompt_tokens - cached
        ):
            return False
        return self._defers(request, placement.affinity_weight * (cost(held) - cost(cached)))

    def _defers(self, request: Request, seconds: float) -> bool:
        """Counted from when it first did, as in a backlog every request has waited long."""
        request.deferred_at = min(request.deferred_at, self.gate.now)
        return not self.gate.has_come(request.deferred_at + seconds)
