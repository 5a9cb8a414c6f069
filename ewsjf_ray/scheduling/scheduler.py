"""The tactical loop. The queue manager and the simulator both drive this class.

After any event (a submission, a first token, a release, a change of engines or policy), call
`dispatch`. If no event comes sooner, call it again at `wake_at`.
"""

from collections.abc import Iterable, Mapping
from math import inf

from ewsjf_ray.scheduling.adapters import AdapterSlots
from ewsjf_ray.scheduling.admission import Gate
from ewsjf_ray.scheduling.backlog.baselines import BASELINES
from ewsjf_ray.scheduling.backlog.flows import Flows
from ewsjf_ray.scheduling.backlog.ordering import Ewsjf, Ordering
from ewsjf_ray.scheduling.backlog.queues import QueueSet, Span
from ewsjf_ray.scheduling.batch import Round
from ewsjf_ray.scheduling.cache.mirror import NO_MATCH, look_up_all
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import EngineLoad, Lease
from ewsjf_ray.scheduling.placement import Placer
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.snapshot import Snapshot, cache_state, engine_state, queue_states
from ewsjf_ray.scheduling.traffic import Traffic

TIDY_EVERY_S = 1.0


class Scheduler:
    def __init__(self, policy: Policy, ordering: str = "ewsjf") -> None:
        self.cost = PrefillCost()
        self.guard: Guard | None = Guard()
        self.wake_at = inf
        self.engines: dict[str, EngineLoad] = {}
        self._ordering = ordering
        self._queues = QueueSet(policy)
        self._flows = Flows(self._new_ordering)
        self._warm = WarmCache()
        self._slots = AdapterSlots()
        self._traffic = Traffic()
        self._serial = 0
        self._tidy_at = -inf
        self.set_policy(policy)

    # Requests

    @property
    def waiting(self) -> int:
        return len(self._flows)

    @property
    def in_flight(self) -> int:
        return sum(len(engine.leases) for engine in self.engines.values())

    def submit(self, request: Request, now: float) -> None:
        """To retry a request, release its lease and submit it again: it keeps its age."""
        caches = [engine.cache for engine in self.engines.values() if not engine.draining]
        most = (
            max(look_up_all(request, caches), default=NO_MATCH)
            if request.sizes.blocks
            else NO_MATCH
        )
        request.length = request.sizes.prompt_tokens - most.cached
        request.price = self.cost.price(request, request.length)
        request.serial = self._serial = self._serial + 1
        self._traffic.work.add(self.cost.work(request, self._traffic.expected_output(request)))
        self._warm.reuse.asked_for(request, now)
        self._warm.starts_awaiting(request, caches)
        if request.adapter:
            self._slots.asked_for(request.adapter)
        self._flows.add(request, now)
        self._queues.count_arrival(request)

    def adopt(self, request: Request, engine_id: str, length: int, now: float) -> Lease:
        """Takes over a lease that another scheduler gave, whether or not there is room."""
        request.length = length = min(max(length, 1), request.sizes.prompt_tokens)
        request.price = self.cost.price(request, length)
        engine, held = self.engines[engine_id], self._traffic.output_tokens_held(request)
        lease = Lease(request, engine, now, length, held, now + request.price)
        engine.take(lease, self._queues.lane_of(length), self.cost)
        return lease

    def cancel(self, request: Request, now: float) -> bool:
        """False if the request is not waiting."""
        if request not in self._flows:
            return False
        self._flows.remove(request, now)
        self._warm.stops_awaiting(request)
        return True

    def first_token(self, lease: Lease, now: float) -> None:
        lease.engine.first_token(lease, now)

    def release(self, lease: Lease, now: float, output_tokens: int | None = None) -> None:
        """Pass `output_tokens` only if the request ran to its end. A second call does nothing."""
        request, engine = lease.request, lease.engine
        if lease not in engine.leases:
            return
        lease.answered |= output_tokens is not None
        idle = engine.give_back(lease, now)
        if output_tokens is not None:
            self._traffic.finished(output_tokens / request.sizes.sequences)
            self._flows.charge(request, 0, output_tokens - lease.output_tokens)
            caches = (engine.cache_tokens, max(len(self.engines), 1))
            self._warm.reuse.ended(request, idle, output_tokens, *caches, self.cost, now)

    def dispatch(self, now: float) -> list[Lease]:
        """Admits all that the engines have room for."""
        self.wake_at = inf
        if now >= self._tidy_at:
            self._tidy_at = now + TIDY_EVERY_S
            self._queues.remove_empty(now)
            self._flows.forget_idle()
        for engine in self.engines.values():
            if engine.prefills.changes_at <= now:
                engine.advance(now)
        if not self._flows:
            return []
        if not (engines := [engine for engine in self.engines.values() if not engine.draining]):
            return []

        guard = self.guard if self._ordering == "ewsjf" else None
        gate = Gate(engines, self.in_force, self._traffic, self.cost, now)
        self._slots.drop_settled_claims(self._flows, engines)
        placer = Placer(gate, self._queues, self._warm, self._slots)
        leases = Round(self._flows, gate, placer, guard).run()
        if self._flows:
            self.wake_at = min(gate.wake_at, *(engine.prefills.changes_at for engine in engines))
        return leases

    # Engines

    def add_engine(self, engine_id: str, capacity: Capacity) -> None:
        """A restarted engine is a new engine: leases from its last life no longer count."""
        self.engines[engine_id] = EngineLoad(engine_id, capacity)

    def drain_engine(self, engine_id: str) -> None:
        if engine := self.engines.get(engine_id):
            engine.draining = True

    def remove_engine(self, engine_id: str) -> None:
        self.engines.pop(engine_id, None)

    def correct_engine(self, engine_id: str, kv_usage: float, waiting: int, now: float) -> None:
        """Takes vLLM's `kv_cache_usage_perc` (0 to 1) and `num_requests_waiting`."""
        if engine := self.engines.get(engine_id):
            engine.correct(kv_usage, waiting, now, self.cost)

    def check_hits(self, engine_id: str, prompt_tokens: float, cached_tokens: float) -> None:
        """Takes vLLM's `prompt_tokens_total` and `prompt_tokens_cached_total`."""
        if engine := self.engines.get(engine_id):
            engine.hits.read(prompt_tokens, cached_tokens)

    # Policy

    @property
    def spans(self) -> list[Span]:
        """The learned queues that are still there, without bubbles."""
        return [queue.span for queue in self._queues.queues if not queue.bubble]

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self.in_force = policy if self._ordering == "ewsjf" else policy.as_published()
        self._queues.set_policy(self.in_force)
        self._warm.rules = self.in_force.cache

    def set_ordering(self, ordering: str, now: float) -> None:
        self._ordering = ordering
        self.set_policy(self.policy)
        self.repartition(self.spans, now)

    def set_tenant_weights(self, weights: Mapping[str, float]) -> None:
        self._flows.set_weights(weights)

    def repartition(self, spans: Iterable[Span], now: float) -> None:
        """Replaces the queues. Waiting requests move over with their age kept."""
        self._queues.replace(spans, now)
        self._flows.reorder(now)

    def _new_ordering(self) -> Ordering:
        baseline = BASELINES.get(self._ordering)
        return baseline() if baseline else Ewsjf(self._queues)

    def snapshot(self, now: float) -> Snapshot:
        engines = [engine_state(engine, self._warm, now) for engine in self.engines.values()]
        queues = list(queue_states(self._queues, self._flows, now))
        cache = cache_state(self._warm, self._flows, engines)
        return Snapshot(self.waiting, self.in_flight, queues, engines, cache)
