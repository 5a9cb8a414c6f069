"""LoRA slots. An engine runs at most `max_loras` adapters at once, and skips calls for others."""

from collections import Counter, deque
from collections.abc import Container, Sequence
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Request

RECENT = 256
"""An adapter is in demand if one of this many of the latest calls for any names it."""


class SlotClaim(NamedTuple):
    """A waiting request's claim to the slot that the adapter `victim` has on `engine`.

    Calls for the victim that come after `at` may no longer use that slot. Those that were already
    waiting still go, so each turn of an adapter serves a batch.
    """

    request: Request
    engine: EngineLoad
    victim: str
    at: float


class AdapterSlots:
    def __init__(self) -> None:
        self._claims: dict[str, SlotClaim] = {}
        self._recent: deque[str] = deque()
        self._demand: Counter[str] = Counter()

    def asked_for(self, adapter: str) -> None:
        self._recent.append(adapter)
        self._demand[adapter] += 1
        if len(self._recent) > RECENT:
            self._demand[oldest := self._recent.popleft()] -= 1
            if not self._demand[oldest]:
                del self._demand[oldest]

    def drop_settled_claims(self, waiting: Container[Request], engines: Container[object]) -> None:
        if self._claims:
            self._claims = {
                adapter: claim
                for adapter, claim in self._claims.items()
                if claim.request in waiting and claim.engine in engines
            }

    def open_to(self, request: Request, engines: Sequence[EngineLoad]) -> list[EngineLoad]:
        return [engine for engine in engines if self._is_open(engine, request)]

    def scarcity(self, engines: Sequence[EngineLoad]) -> float:
        """How likely it is, from 0 to 1, that another adapter will miss a slot taken now."""
        active = {adapter for engine in engines for adapter in engine.active_adapters}
        free = sum(max(e.capacity.max_loras - len(e.active_adapters), 0) for e in engines)
        return min(len(self._demand.keys() - active) / max(free, 1), 1.0)

    def claimed_engine(self, adapter: str) -> EngineLoad | None:
        claim = self._claims.get(adapter)
        return claim.engine if claim else None

    def claim(
        self,
        request: Request,
        engines: Sequence[EngineLoad],
        patient_until: float,
        now: float,
        *,
        is_overdue: bool,
    ) -> float:
        """Claims a slot for a request that has none. Returns when to ask again, if it is too soon.

        An adapter that has several slots gives one up at once. One that has a single slot keeps it
        until `patient_until`, to serve a batch first. An overdue request waits for no later call.
        """
        assert request.adapter
        if is_overdue:
            patient_until = now = request.arrived_at
        held = self._claims.get(request.adapter)
        if held and held.request.arrived_at <= request.arrived_at:
            self._claims[request.adapter] = held._replace(at=min(held.at, now))
            return inf
        claimed = {(c.engine, c.victim) for c in self._claims.values() if c is not held}
        slots = [(e, a) for e in engines for a in e.active_adapters if (e, a) not in claimed]
        if not slots:
            return inf
        copies = Counter(adapter for _, adapter in slots)
        engine, victim = min(
            slots, key=lambda slot: (copies[slot[1]] == 1, slot[0].active_adapters[slot[1]])
        )
        if copies[victim] == 1 and patient_until > now:
            return patient_until
        self._claims[request.adapter] = SlotClaim(request, engine, victim, now)
        return inf

    def _is_open(self, engine: EngineLoad, request: Request) -> bool:
        active = engine.active_adapters
        claims = [
            claim
            for adapter, claim in self._claims.items()
            if claim.engine is engine
            and adapter != request.adapter
            and claim.request.priority <= request.priority
        ]
        if request.adapter in active:
            return not any(
                c.victim == request.adapter and c.at < request.arrived_at for c in claims
            )
        earlier = sum(claim.request.arrived_at < request.arrived_at for claim in claims)
        # An idle engine takes anything, so no order of the queues can leave it idle.
        return not engine.leases or len(active) + earlier < engine.capacity.max_loras
