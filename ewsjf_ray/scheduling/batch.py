"""The batch builder of Algorithm 1, with the starvation guard before it and the lanes around it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.admission import Gate
from ewsjf_ray.scheduling.backlog.flows import Flow, Flows
from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.backlog.line import Line
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import EngineLoad, Lease
from ewsjf_ray.scheduling.placement import Assignment, Placer, Refusal, Wait
from ewsjf_ray.scheduling.request import Request

LOOK_AHEAD = 8
"""How many requests, and how many tenants, a round looks past. It keeps a decision short."""
SCAN = 256
"""How many it looks past that need no placement to rule out."""
HUGE_SHARE = 0.25


class Claim(NamedTuple):
    """The guard's pick, waiting for room on one of these engines."""

    flow: Flow
    request: Request
    engines: Sequence[EngineLoad]


@dataclass(slots=True)
class Round:
    """One pass over the backlog, at one instant, until the engines take no more."""

    flows: Flows
    gate: Gate
    placer: Placer
    guard: Guard | None
    leases: list[Lease] = field(default_factory=list)
    _ceiling: float = inf
    """Once a lane finds no room, only shorter ones go on."""
    _closed: dict[tuple[Lane, bool], Wait] = field(default_factory=dict)
    """Lines that wait by choice, and so hold up no others."""
    _skipped: set[Request] = field(default_factory=set)
    """They wait for a reason of their own, which does not hold for those behind them."""
    _without_slot: dict[str | None, float] = field(default_factory=dict)
    """Adapters, each with the arrival from which on its calls have no slot."""
    _claim: Claim | None = None

    def run(self) -> list[Lease]:
        while self.flows and self._take_turn():
            pass
        return self.leases

    def _take_turn(self) -> bool:
        """Admits a batch of the first tenant in turn that has one."""
        admitted = len(self.leases)
        passing = (flow for flow in self.flows.in_turn() if flow.ordering.shortest < self._ceiling)
        for flow in islice(passing, LOOK_AHEAD):
            while self._try_guards_pick(flow) or self._fill_batch(flow):
                if len(self.leases) > admitted:
                    return True
        return False

    def _fill_batch(self, flow: Flow) -> bool:
        """Greedy fill, then backfill. False if no line is open.

        Backfill starts only once the best queue is empty, so it never takes the winner's room.
        """
        lines = flow.ordering.next_batch(self.gate.now, self._next_in)
        # A batch of one gives the next turn to whoever is then owed it.
        greedy = flow.ordering.greedy and not self.flows.are_several
        for line in lines:
            while request := self._next_in(line):
                if not self._try(flow, request) or not greedy or self._guards_pick(flow):
                    return True
        return bool(lines)

    def _next_in(self, line: Line) -> Request | None:
        request = line.head
        if request and (self._skipped or self._without_slot):
            request = next(filterfalse(self._is_passed_over, islice(line, SCAN)), None)
        return request if request and self._is_open(request) else None

    def _is_passed_over(self, request: Request) -> bool:
        since = self._without_slot.get(request.adapter, inf)
        return request.arrived_at >= since or request in self._skipped

    def _is_open(self, request: Request) -> bool:
        lane = request.lane
        return lane.size < self._ceiling and (lane, request.bulky) not in self._closed

    def _try(self, flow: Flow, request: Request, *, promoted: bool = False) -> bool:
        may_evict = self.placer.warm.rotates_at <= self.gate.now and (
            promoted or (request is flow.by_age.head and self._is_overdue(request))
        )
        answer = self.placer.place(request, self._barred(flow, request), may_evict=may_evict)
        if isinstance(answer, Assignment):
            self._admit(flow, request, answer, promoted=promoted)
        elif answer.cause is Wait.REQUEUE:
            request.price = self.gate.cost.price(request, request.length)
            self.flows.requeue(request, self.gate.now)
        else:
            if promoted and answer.full and not self._claim:
                self._claim = Claim(flow, request, _claimed(request, answer.full))
            self._turn_away(request, answer)
        return isinstance(answer, Assignment)

    def _turn_away(self, request: Request, refusal: Refusal) -> None:
        is_confined = request.avoid or request.only or request.adapter
        has_own_reason = request.bulky or is_confined or refusal.cause is Wait.PREFIX
        if refusal.cause is Wait.ADAPTER and not (request.avoid or request.only):
            self._without_slot[request.adapter] = request.arrived_at
        elif has_own_reason and len(self._skipped) < LOOK_AHEAD:
            self._skipped.add(request)
        elif refusal.cause is Wait.ROOM and not has_own_reason:
            self._ceiling = request.lane.size if self.gate.policy.admission.lane else -inf
        else:
            self._closed[request.lane, request.bulky] = refusal.cause
        if refusal.cause is Wait.COLD and self.guard:
            self.gate.has_come(max(self.placer.warm.rotates_at, self.guard.overdue_at(request)))

    def _admit(self, flow: Flow, request: Request, to: Assignment, *, promoted: bool) -> None:
        gate, now, work = self.gate, self.gate.now, self._work(request)
        flow.admitted_work += work
        if self.guard and to.evicts_warm:
            share = self.guard.rotation_share * gate.policy.cache.rotation_boost
            self.placer.warm.rotated(request.price / (share * len(gate.engines)), now)
        elif self.guard and self._oldest_overdue(flow):
            # What passes a claim is no part of the share, even if the guard picked it.
            repays = promoted and not (self._claim and self._claim.flow is flow)
            flow.guard_balance += self.guard.credit(work, promoted=repays)
        else:
            flow.guard_balance = 0.0
        output_tokens = gate.traffic.output_tokens_held(request)
        promoted = promoted or to.evicts_warm
        lease = Lease(request, to.engine, now, to.length, output_tokens, now + to.ttft, promoted)
        gate.keep_pace(to.engine, request, to.length, to.lane)
        to.engine.take(lease, to.lane, gate.cost)
        self.flows.remove(request, now)
        self.placer.warm.stops_awaiting(request)
        self.flows.charge(request, to.length, output_tokens)
        self.leases.append(lease)

    # The guard

    def _try_guards_pick(self, flow: Flow) -> bool:
        if request := self._guards_pick(flow):
            self._try(flow, request, promoted=True)
        return request is not None

    def _guards_pick(self, flow: Flow) -> Request | None:
        request = self._oldest_overdue(flow, tried=False) if flow.guard_balance >= 0 else None
        return request if request and self._is_open(request) else None

    def _oldest_overdue(self, flow: Flow, *, tried: bool = True) -> Request | None:
        """Those that are held back as cold have the rotation, and no part in the share.

        `tried` includes those that this round has passed over.
        """
        request = flow.by_age.head
        if self._closed or (not tried and (self._skipped or self._without_slot)):
            others = (
                each
                for each in islice(flow.by_age, LOOK_AHEAD**2)
                if (tried or not self._is_passed_over(each))
                and self._closed.get((each.lane, each.bulky)) is not Wait.COLD
            )
            request = next(others, None)
        return request if request and self._is_overdue(request) else None

    def _is_overdue(self, request: Request) -> bool:
        return self.guard is not None and self.guard.overdue_at(request) <= self.gate.now

    def _barred(self, flow: Flow, request: Request) -> Sequence[EngineLoad]:
        """Others pass the guard's pick until they have used up an allowance, and must then leave
        its engines alone."""
        if not self._claim or not self.guard:
            return ()
        owner, pick, engines = self._claim
        work = self._work(pick)
        owed, admitted_since = flow.guard_balance, flow.admitted_work - pick.admitted_before
        if flow is not owner:
            # Another tenant owes what it is ahead by, in tokens.
            ahead = (flow.served - owner.served) * flow.weight
            owed, admitted_since = ahead * work / pick.sizes.prompt_tokens, 0.0
        count, mean_work = len(self.gate.engines), self.gate.traffic.work.value
        credit = self.guard.credit_line(request.lane, count, mean_work, admitted_since)
        return engines if owed > count * work + credit else ()

    def _work(self, request: Request) -> float:
        return self.gate.cost.work(request, self.gate.traffic.expected_output(request))


def _claimed(request: Request, full: Sequence[EngineLoad]) -> Sequence[EngineLoad]:
    """Room for a huge request is slow to come, so only the emptiest engine saves up for it."""
    capacity = full[0].capacity
    share = max(
        request.sizes.prompt_tokens / capacity.kv_tokens,
        request.sizes.sequences / capacity.max_num_seqs,
    )
    return [min(full, key=lambda engine: engine.kv_tokens)] if share > HUGE_SHARE else full
