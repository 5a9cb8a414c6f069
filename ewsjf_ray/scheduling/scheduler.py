"""The tactical loop. The Router and the simulator both drive this class.

After any event (a submission, a first token, a release, a change of engines or policy), call
`dispatch`. If no event comes sooner, call it again at `wake_at`.
"""

from collections.abc import Iterable, Iterator, Mapping
from math import inf

from ewsjf_ray.scheduling.baselines import BASELINES
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.flows import Flow, Flows
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import Capacity, EngineLoad, Lease
from ewsjf_ray.scheduling.ordering import Ewsjf, Ordering
from ewsjf_ray.scheduling.placement import Placer, Spot
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.queues import QueueSet, Span
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.snapshot import EngineState, QueueState, Snapshot
from ewsjf_ray.scheduling.traffic import Traffic

ORDERINGS = ("ewsjf", *BASELINES)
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
        self._passed_tokens = 0
        self._adopt(policy)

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
        request.length = max(request.prompt_tokens - cached, 1)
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

    def first_token(self, lease: Lease) -> None:
        lease.engine.end_prefill(lease)

    def release(self, lease: Lease, output_tokens: int | None = None) -> None:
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
        engines = [engine for engine in self.engines.values() if not engine.draining]
        if not self._flows or not engines:
            return []
        for lease in self._unobserved_prefills():
            if lease.prefill_ends_at <= now:
                lease.engine.end_prefill(lease)

        placer = Placer(engines, self._in_force, self._traffic, self.cost, now)
        leases: list[Lease] = []
        while self._flows:
            if winner := self._fill_batch(placer, now, leases):
                self._pass_in_lane(winner, placer, now, leases)
                ends = (lease.prefill_ends_at for lease in self._unobserved_prefills())
                self.wake_at = min(placer.opens_at, min(ends, default=inf))
                break
        return leases

    def _fill_batch(self, placer: Placer, now: float, leases: list[Lease]) -> Request | None:
        """Admits one batch. Returns the request that found no room, if one did."""
        flows = self._flows.in_turn()
        flow = flows[0]
        self._flows.begin_turn(flow)
        promoted = self._guards_turn(flow, now)
        # A batch of one gives the next turn to whoever is then owed it.
        greedy = flow.ordering.greedy and not promoted and len(flows) == 1
        for line in [flow.by_age] if promoted else flow.ordering.next_batch(now, self.cost):
            while request := line.head:
                spot = placer.place(request)
                if spot is None:
                    return request
                leases.append(self._admit(flow, request, spot, now, promoted=promoted))
                if not leases[-1].short:
                    self._passed_tokens = 0
                if not greedy or self._guards_turn(flow, now):
                    return None
        return None

    def _pass_in_lane(
        self, winner: Request, placer: Placer, now: float, leases: list[Lease]
    ) -> None:
        """Short requests pass a long winner that waits for room.

        After an allowance they must leave it that room, or a stream of them would starve it.
        """
        rules = self._in_force.admission
        if not rules.lane or winner.length <= rules.short_tokens:
            return
        step_tokens = sum(e.capacity.max_num_batched_tokens for e in self.engines.values())
        allowance = winner.length + step_tokens
        first, *_ = flows = self._flows.in_turn()
        for flow in flows:
            while flow.priority == first.priority and (request := flow.short.head):
                if flow.served - first.served > allowance / flow.weight:
                    break
                spent = self._passed_tokens > allowance
                spot = placer.place(request, leave_room_for=winner if spent else None)
                if spot is None:
                    break
                leases.append(self._admit(flow, request, spot, now, promoted=False))
                self._passed_tokens += leases[-1].kv_tokens

    def _guards_turn(self, flow: Flow, now: float) -> bool:
        return flow.guard_balance >= 0 and self._has_overdue(flow, now)

    def _has_overdue(self, flow: Flow, now: float) -> bool:
        oldest = flow.by_age.head
        guarded = self.guard is not None and self._ordering == "ewsjf"
        return bool(guarded and self.guard and oldest and self.guard.is_overdue(oldest, now))

    def _admit(
        self, flow: Flow, request: Request, spot: Spot, now: float, *, promoted: bool
    ) -> Lease:
        engine, length = spot
        if self.guard and self._has_overdue(flow, now):
            flow.guard_balance += self.guard.credit(length, promoted=promoted)
        else:
            flow.guard_balance = 0.0
        output_tokens = self._traffic.output_tokens_held(request)
        short = length <= self.policy.admission.short_tokens
        lease = Lease(
            request, engine, now, length, output_tokens, short, promoted, engine.prefill_tokens
        )
        engine.take(lease, self.cost)
        self._flows.remove(request, now)
        self._flows.charge(request, length, output_tokens)
        return lease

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

    def set_policy(self, policy: Policy, now: float) -> None:
        lane_moved = policy.admission.short_tokens != self.policy.admission.short_tokens
        self._adopt(policy)
        if lane_moved:
            self._flows.reorder(policy.admission.short_tokens, now)

    def set_ordering(self, ordering: str, now: float) -> None:
        self._ordering = ordering
        self._adopt(self.policy)
        self.repartition(self.spans, now)

    def set_tenant_weights(self, weights: Mapping[str, float]) -> None:
        self._flows.set_weights(weights)

    def repartition(self, spans: Iterable[Span], now: float) -> None:
        """Replaces the queues. Waiting requests move over with their age kept."""
        self._queues = QueueSet(self.policy, spans, now)
        self._flows.reorder(self.policy.admission.short_tokens, now)

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        self._in_force = policy if self._ordering == "ewsjf" else policy.without_levers()
        self._queues.set_policy(policy)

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
