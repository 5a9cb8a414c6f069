"""The batch builder of Algorithm 1, with the starvation guard before it and the lane after."""

from dataclasses import dataclass, field

from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.flows import Flow, Flows
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.placement import Assignment, Placer
from ewsjf_ray.scheduling.policy import Admission
from ewsjf_ray.scheduling.request import Request


@dataclass(slots=True)
class Round:
    """One pass over the backlog, at one instant, until the engines are full."""

    flows: Flows
    placer: Placer
    rules: Admission
    guard: Guard | None
    cost: PrefillCost
    now: float
    leases: list[Lease] = field(default_factory=list)

    def run(self) -> list[Lease]:
        while self.flows:
            flows = self.flows.in_turn()
            if winner := self._fill_batch(flows[0], shared=len(flows) > 1):
                if self.rules.lane and not self.flows.is_short(winner):
                    self._pass_in_lane(winner, flows)
                break
        return self.leases

    def _fill_batch(self, flow: Flow, *, shared: bool) -> Request | None:
        """Greedy fill, then backfill. Returns the winner that found no room, if one did.

        Backfill starts only once the best queue is empty, so it never takes the winner's room.
        """
        self.flows.begin_turn(flow)
        promoted = self._guards_turn(flow)
        # A batch of one gives the next turn to whoever is then owed it.
        greedy = flow.ordering.greedy and not promoted and not shared
        for line in [flow.by_age] if promoted else flow.ordering.next_batch(self.now, self.cost):
            while request := line.head:
                assignment = self.placer.place(request)
                if assignment is None:
                    return request
                self._admit(flow, request, assignment, promoted=promoted)
                if not greedy or self._guards_turn(flow):
                    return None
        return None

    def _pass_in_lane(self, winner: Request, flows: list[Flow]) -> None:
        """Short requests pass a long winner that waits for room.

        After an allowance they must leave it that room, or a stream of them would starve it.
        """
        first = flows[0]
        allowance = winner.length + self.placer.step_tokens
        for flow in flows:
            while flow.priority == first.priority and (request := flow.short.head):
                if flow.served - first.served > allowance / flow.weight:
                    break
                spent = first.passed_tokens > allowance
                assignment = self.placer.place(request, leave_room_for=winner if spent else None)
                if assignment is None:
                    break
                first.passed_tokens += self._admit(
                    flow, request, assignment, promoted=False
                ).kv_tokens

    def _guards_turn(self, flow: Flow) -> bool:
        return flow.guard_balance >= 0 and self._has_overdue(flow)

    def _has_overdue(self, flow: Flow) -> bool:
        oldest = flow.by_age.head
        return bool(self.guard and oldest and self.guard.is_overdue(oldest, self.now))

    def _admit(
        self, flow: Flow, request: Request, assignment: Assignment, *, promoted: bool
    ) -> Lease:
        engine, length, output_tokens = assignment
        if self.guard and self._has_overdue(flow):
            flow.guard_balance += self.guard.credit(length, promoted=promoted)
        else:
            flow.guard_balance = 0.0
        if not self.flows.is_short(request):
            flow.passed_tokens = 0
        lease = Lease(
            request,
            engine,
            self.now,
            length,
            output_tokens,
            short=length <= self.rules.short_tokens,
            promoted=promoted,
        )
        engine.take(lease, self.cost)
        self.flows.remove(request, self.now)
        self.flows.charge(request, length, output_tokens)
        self.leases.append(lease)
        return lease
