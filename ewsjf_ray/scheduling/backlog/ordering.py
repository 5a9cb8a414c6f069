"""Who is offered first: EWSJF's scored queues, and the baselines that it is compared with."""

from collections.abc import Callable, Hashable
from math import log
from operator import attrgetter
from typing import Literal, NamedTuple

from ewsjf_ray.scheduling.backlog.queues import Queue
from ewsjf_ray.scheduling.backlog.score import score
from ewsjf_ray.scheduling.request import Request

OrderingName = Literal["ewsjf", "paper", "fcfs", "sjf", "wspt", "hrrn"]


class Baseline(NamedTuple):
    """An ordering without queues."""

    key: Callable[[Request], float]
    """Within a line, the lowest goes first."""
    score: Callable[[Request, float], float]
    """Among the heads of lines at some time, the highest goes first."""
    band: Callable[[Request], Hashable] = lambda request: None
    """Which line a request joins."""


def score_in(queue: Queue, request: Request, now: float) -> float:
    """Eq. 1, for a request that waits in that queue."""
    waited = now - request.arrived_at
    return score(request.length, waited, queue.index, queue.weights, request.price)


def _lowest_first(field: str) -> Baseline:
    key = attrgetter(field)
    return Baseline(key, score=lambda request, now: -key(request))


BASELINES: dict[str, Baseline] = {
    "fcfs": _lowest_first("arrived_at"),
    "sjf": _lowest_first("sizes.prompt_tokens"),
    # With equal weights, weighted shortest processing time is SJF on the uncached tokens.
    "wspt": _lowest_first("length"),
    # Highest response ratio next. Lengths within 5% share a line, so a decision scans no backlog.
    "hrrn": Baseline(
        key=attrgetter("arrived_at"),
        score=lambda request, now: (now - request.arrived_at) / request.price,
        band=lambda request: int(log(request.length + 1, 1.05)),
    ),
}
