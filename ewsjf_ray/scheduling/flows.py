"""The backlog, split by priority class and tenant. With one of each there is one flow."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from ewsjf_ray.scheduling.line import Line
from ewsjf_ray.scheduling.ordering import Ordering
from ewsjf_ray.scheduling.request import Priority, Request

OUTPUT_TOKEN_WEIGHT = 2
"""An output token counts double towards a tenant's share, as in VTC (Sheng et al., 2024)."""
MAX_LANE_SEQUENCES = 16
"""A call for more can wait long for room, however short its prompt, and would block the lane."""


@dataclass(eq=False, slots=True)
class Flow:
    priority: Priority
    weight: float
    ordering: Ordering
    by_age: Line = field(default_factory=Line)
    short: Line = field(default_factory=Line)
    served: float = 0.0
    """Tokens over weight. The backlogged flow with the least goes next."""
    guard_balance: float = 0.0
    passed_tokens: int = 0
    """KV taken by short requests in the lane since this flow's last long admission."""


class Flows:
    def __init__(self, new_ordering: Callable[[], Ordering], short_tokens: int) -> None:
        self._new_ordering = new_ordering
        self._short_tokens = short_tokens
        self._weights: Mapping[str, float] = {}
        self._flows: dict[tuple[Priority, str], Flow] = {}
        self._flow_of: dict[Request, Flow] = {}
        self._backlogged: dict[Flow, None] = {}
        self._level = dict.fromkeys(Priority, 0.0)

    def __len__(self) -> int:
        return len(self._flow_of)

    def __contains__(self, request: Request) -> bool:
        return request in self._flow_of

    def __iter__(self) -> Iterator[Flow]:
        return iter(self._backlogged)

    def is_short(self, request: Request) -> bool:
        return request.length <= self._short_tokens and request.sequences <= MAX_LANE_SEQUENCES

    def in_turn(self) -> list[Flow]:
        return sorted(self._backlogged, key=lambda flow: (flow.priority, flow.served))

    def add(self, request: Request, now: float) -> None:
        key = (request.priority, request.tenant)
        flow = self._flows.get(key)
        if flow is None:
            weight = self._weights.get(request.tenant, 1.0)
            flow = self._flows[key] = Flow(request.priority, weight, self._new_ordering())
        if flow not in self._backlogged:
            # Time spent idle earns no credit.
            flow.served = max(flow.served, self._level[flow.priority])
            self._backlogged[flow] = None
        self._flow_of[request] = flow
        flow.by_age.add(request)
        flow.ordering.add(request, now)
        if self.is_short(request):
            flow.short.add(request)

    def remove(self, request: Request, now: float) -> None:
        flow = self._flow_of.pop(request)
        flow.by_age.remove(request)
        flow.ordering.remove(request, now)
        if self.is_short(request):
            flow.short.remove(request)
        if flow.by_age.head is None:
            del self._backlogged[flow]
            flow.guard_balance, flow.passed_tokens = 0.0, 0

    def charge(self, request: Request, prompt_tokens: float, output_tokens: float) -> None:
        if flow := self._flows.get((request.priority, request.tenant)):
            flow.served += (prompt_tokens + OUTPUT_TOKEN_WEIGHT * output_tokens) / flow.weight

    def begin_turn(self, flow: Flow) -> None:
        self._level[flow.priority] = max(self._level[flow.priority], flow.served)

    def set_weights(self, weights: Mapping[str, float]) -> None:
        self._weights = weights
        for (_, tenant), flow in self._flows.items():
            flow.weight = weights.get(tenant, 1.0)

    def reorder(self, now: float) -> None:
        """Sorts every waiting request into a fresh ordering. Ages are kept."""
        for flow in self._flows.values():
            flow.ordering = self._new_ordering()
            for request in flow.by_age:
                flow.ordering.add(request, now)

    def set_short_tokens(self, short_tokens: int) -> None:
        if short_tokens == self._short_tokens:
            return
        self._short_tokens = short_tokens
        for flow in self._backlogged:
            flow.short = Line()
            for request in flow.by_age:
                if self.is_short(request):
                    flow.short.add(request)

    def forget_idle(self) -> None:
        """Keeps only flows that wait or owe, as a gateway may name any number of tenants."""
        self._flows = {
            key: flow
            for key, flow in self._flows.items()
            if flow in self._backlogged
            or (self._backlogged and flow.served > self._level[flow.priority])
        }
