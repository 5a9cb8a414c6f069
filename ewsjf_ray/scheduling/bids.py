"""A request's bid: how many misses it may cause in order to be admitted now."""

from math import inf

from ewsjf_ray.scheduling.policy import Bidding
from ewsjf_ray.scheduling.request import Request

LEAST_BID = 0.05
BATCH_BID = 0.02
LOOK_AHEAD_STEPS = 3
"""A request that is refused is next offered about this many steps later, so it bids for then."""


def bid_on_time(
    request: Request, ttft_s: float, step_s: float, rules: Bidding, now: float
) -> float:
    """Rises to one miss, its own, as its last chance nears. `ttft_s` is from now."""
    waited_s = now - request.arrived_at + LOOK_AHEAD_STEPS * step_s
    may_wait_s = rules.margin * request.ttft_limit - ttft_s
    return LEAST_BID + (min(waited_s / may_wait_s, 1) ** 2 if may_wait_s > 0 else 1)


def bid_late(waited_s: float, overdue_s: float, rules: Bidding) -> float:
    """Small at first, since it has missed anyway, and without limit once it is overdue."""
    if waited_s >= overdue_s:
        return inf
    return LEAST_BID + rules.late_bid * waited_s / (overdue_s - waited_s)


def bid_without_deadline(request: Request, now: float) -> float:
    """The default objective cannot be missed, so this bid just goes on rising."""
    return LEAST_BID + ((now - request.arrived_at) / request.ttft_limit) ** 2
