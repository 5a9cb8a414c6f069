"""The tactical loop. The Router and the simulator both drive this class.

After any event (a submission, a first token, a release, a change of engines or policy), call
`dispatch`. If no event comes sooner, call it again at `wake_at`.
"""

from collections.abc import Iterable, Iterator, Mapping
from math import inf

from ewsjf_ray.scheduling.baselines import BASELINES
from ewsjf_ray.scheduling.batch import Round
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.flows import Flows
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import Capacity, EngineLoad, Lease
from ewsjf_ray.scheduling.ordering import Ewsjf, Ordering
from ewsjf_ray.scheduling.placement import Placer
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.queues import QueueSet, Span
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.snapshot import EngineState, QueueState, Snapshot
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
        self._flows = Flows(self._new_ordering, policy.admission.short_tokens)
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
        cached = max((e.prefixes.cached_tokens(request) for e in self.engines.values()), default=0)
        request.length = request.prompt_tokens - cached
        request.serial = self._serial = self._serial + 1
        # By the whole prompt: a long one that is cached still fills an engine's memory.
        short = request.prompt_tokens <= self.policy.admission.short_tokens
        self._traffic.arrived(request.prompt_tokens, short=short)
        self._flows.add(request, now)

    def cancel(self, request: Request, now: float) -> bool:
        """False if the request is not waiting."""
        if request not in self._flows:
            return False
        self._flows.remove(request, now)
        return True

    def adopt(self, request: Request, engine_id: str, now: float) -> Lease | None:
        """A lease for a request that an earlier scheduler sent. None if the engine is unknown."""
        if (engine := self.engines.get(engine_id)) is None:
            return None
        length = request.length = request.prompt_tokens - engine.prefixes.cached_tokens(request)
        output_tokens = self._traffic.output_tokens_held(request)
        short = length <= self.policy.admission.short_tokens
        lease = Lease(request, engine, now, length, output_tokens, short, promoted=False)
        engine.take(lease, self.cost)
        return lease

    def first_token(self, lease: Lease, now: float) -> None:
        lease.engine.end_prefill(lease)

    def release(self, lease: Lease, now: float, output_tokens: int | None = None) -> None:
        """Pass `output_tokens` only if the request ran to its end. A second call does nothing."""
        if lease.engine.give_back(lease) and output_tokens is not None:
            self._traffic.finished(output_tokens / lease.request.sequences)
            self._flows.charge(lease.request, 0, output_tokens - lease.output_tokens)

    def dispatch(self, now: float) -> list[Lease]:
        """Admits all that the engines have room for."""
        self.wake_at = inf
        if now >= self._tidy_at:
            self._tidy_at = now + TIDY_EVERY_S
            self._queues.remove_empty(now)
            self._flows.forget_idle()
        for lease in self._unobserved_prefills():
            if lease.prefill_ends_at <= now:
                lease.engine.end_prefill(lease)
        engines = [engine for engine in self.engines.values() if not engine.draining]
        if not self._flows or not engines:
            return []

        policy = self._in_force
        guard = self.guard if self._ordering == "ewsjf" else None
        placer = Placer(engines, policy, self._traffic, self.cost, now)
        leases = Round(self._flows, placer, policy.admission, guard, self.cost, now).run()
        if self._flows:
            ends = (lease.prefill_ends_at for lease in self._unobserved_prefills())
            self.wake_at = min(placer.opens_at, min(ends, default=inf))
        return leases

    def _unobserved_prefills(self) -> list[Lease]:
        return [
            lease
            for engine in self.engines.values()
            for lease in engine.prefilling
            if not lease.request.streamed
        ]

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

    # Policy

    @property
    def spans(self) -> list[Span]:
        """The learned queues that are still there, without bubbles."""
        return [queue.span for queue in self._queues.queues if not queue.bubble]

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._in_force = policy if self._ordering == "ewsjf" else policy.without_levers()
        self._queues.set_policy(policy)
        self._flows.set_short_tokens(policy.admission.short_tokens)

    def set_ordering(self, ordering: str, now: float) -> None:
        self._ordering = ordering
        self.set_policy(self.policy)
        self.repartition(self.spans, now)

    def set_tenant_weights(self, weights: Mapping[str, float]) -> None:
        self._flows.set_weights(weights)

    def repartition(self, spans: Iterable[Span], now: float) -> None:
        """Replaces the queues. Waiting requests move over with their age kept."""
        self._queues = QueueSet(self.policy, spans, now)
        self._flows.reorder(now)

    def _new_ordering(self) -> Ordering:
        return Ewsjf(self._queues) if self._ordering == "ewsjf" else BASELINES[self._ordering]()

    def snapshot(self, now: float) -> Snapshot:
        engines = [
            EngineState(
                id=engine.id,
                draining=engine.draining,
                in_flight=len(engine.leases),
                sequences=engine.sequences,
                max_num_seqs=engine.capacity.max_num_seqs,
                prefill_tokens=engine.prefill_tokens,
                kv_tokens=engine.kv_used(now),
                kv_capacity=engine.capacity.kv_tokens,
            )
            for engine in self.engines.values()
        ]
        return Snapshot(self.waiting, self.in_flight, list(self._queue_states(now)), engines)

    def _queue_states(self, now: float) -> Iterator[QueueState]:
        orderings = [flow.ordering for flow in self._flows if isinstance(flow.ordering, Ewsjf)]
        scores = [ordering.scores(now, self.cost) for ordering in orderings]
        heads = [ordering.heads() for ordering in orderings]
        for queue in self._queues.queues:
            yield QueueState(
                queue.index,
                *queue.span,
                bubble=queue.bubble,
                waiting=queue.depth,
                oldest_wait_s=max(
                    (now - of[queue].arrived_at for of in heads if queue in of), default=0.0
                ),
                score=max((of[queue] for of in scores if queue in of), default=0.0),
            )
