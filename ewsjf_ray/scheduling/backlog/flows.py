"""The backlog, split by priority class and tenant. With one of each there is one flow."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from operator import attrgetter

from sortedcontainers import SortedKeyList

from ewsjf_ray.scheduling.backlog.lanes import ONLY_LANE
from ewsjf_ray.scheduling.backlog.line import Line
from ewsjf_ray.scheduling.backlog.ordering import Ordering
from ewsjf_ray.scheduling.request import Priority, Request

OUTPUT_TOKEN_WEIGHT = 2
"""An output token counts double towards a tenant's share, as in VTC (Sheng et al., 2024)."""


@dataclass(eq=False, slots=True)
class Flow:
    priority: Priority
    weight: float
    ordering: Ordering
    serial: int
    by_age: Line = field(default_factory=Line)
    served: float = 0.0
    """Tokens over weight. The backlogged flow with the least goes next."""
    guard_balance: float = 0.0
    """Seconds of engine time that overdue requests are owed."""
    admitted_work: float = 0.0


class Flows:
    def __init__(self, new_ordering: Callable[[], Ordering]) -> None:
        self._new_ordering = new_ordering
        self._weights: Mapping[str, float] = {}
        self._flows: dict[tuple[Priority, str], Flow] = {}
        self._flow_of: dict[Request, Flow] = {}
        self._backlogged = SortedKeyList(key=attrgetter("priority", "served", "serial"))
        self._serials = count()
        self._level = dict.fromkeys(Priority, 0.0)

    def __len__(self) -> int:
        return len(self._flow_of)

    def __contains__(self, request: object) -> bool:
        return request in self._flow_of

    def __iter__(self) -> Iterator[Flow]:
        return iter(self._backlogged)

    @property
    def are_several(self) -> bool:
        return len(self._backlogged) > 1

    def in_turn(self) -> Iterator[Flow]:
        """Of the highest class that has a backlog. Void once any flow has changed."""
        first: Flow = self._backlogged[0]
        self._level[first.priority] = max(self._level[first.priority], first.served)
        return takewhile(lambda flow: flow.priority is first.priority, self._backlogged)

    def add(self, request: Request, now: float) -> None:
        key = (request.priority, request.tenant)
        flow = self._flows.get(key)
        if flow is None:
            weight = self._weights.get(request.tenant, 1.0)
            flow = Flow(request.priority, weight, self._new_ordering(), next(self._serials))
            self._flows[key] = flow
        if flow.by_age.head is None:
            # Time spent idle earns no credit.
            flow.served = max(flow.served, self._level[flow.priority])
            self._backlogged.add(flow)
        self._flow_of[request] = flow
        request.admitted_before = flow.admitted_work
        flow.by_age.add(request)
        flow.ordering.add(request, now)

    def remove(self, request: Request, now: float) -> None:
        flow = self._flow_of.pop(request)
        flow.by_age.remove(request)
        flow.ordering.remove(request, now)
        if flow.by_age.head is None:
            self._backlogged.remove(flow)
            flow.guard_balance = 0.0

    def requeue(self, request: Request, now: float) -> None:
        """For a request whose length has changed."""
        ordering = self._flow_of[request].ordering
        ordering.remove(request, now)
        ordering.add(request, now)

    def charge(self, request: Request, prompt_tokens: float, output_tokens: float) -> None:
        if (flow := self._flows.get((request.priority, request.tenant))) is None:
            return
        if is_backlogged := flow.by_age.head is not None:
            self._backlogged.remove(flow)
        flow.served += (prompt_tokens + OUTPUT_TOKEN_WEIGHT * output_tokens) / flow.weight
        if is_backlogged:
            self._backlogged.add(flow)

    def set_weights(self, weights: Mapping[str, float]) -> None:
        self._weights = weights
        for (_, tenant), flow in self._flows.items():
            flow.weight = weights.get(tenant, 1.0)

    def reorder(self, now: float) -> None:
        """Sorts every waiting request into a fresh ordering. Ages are kept."""
        for flow in self._flows.values():
            flow.ordering = self._new_ordering()
            for request in flow.by_age:
                request.lane, request.bulky = ONLY_LANE, False
                flow.ordering.add(request, now)

    def forget_idle(self) -> None:
        """Keeps only flows that wait or owe, as a gateway may name any number of tenants."""
        self._flows = {
            key: flow
            for key, flow in self._flows.items()
            if flow.by_age.head is not None
            or (self._backlogged and flow.served > self._level[flow.priority])
        }
