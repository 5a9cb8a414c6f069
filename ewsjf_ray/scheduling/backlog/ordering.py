"""Who goes next: EWSJF's scored queues, and what it has in common with the baselines."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Literal, Protocol

from ewsjf_ray.scheduling.backlog.line import Line
from ewsjf_ray.scheduling.backlog.queues import Queue, QueueSet
from ewsjf_ray.scheduling.backlog.score import score
from ewsjf_ray.scheduling.request import Request

OrderingName = Literal["ewsjf", "paper", "fcfs", "sjf", "wspt", "hrrn"]
NextIn = Callable[[Line], Request | None]
"""The first request of a line that may still be tried in this round."""


class Ordering(Protocol):
    greedy: bool
    """Whether a batch takes all it can from its lines, or one request before the next decision."""
    shortest: float
    """The size of the shortest lane in which a request waits."""

    def add(self, request: Request, now: float) -> None: ...

    def remove(self, request: Request, now: float) -> None: ...

    def next_batch(self, now: float, next_in: NextIn) -> Sequence[Line]:
        """The lines to take from, in turn, until the engines are full."""
        ...


class Ewsjf:
    """Each queue has a second line for its bulky requests, so that they block no others."""

    greedy = True

    def __init__(self, queues: QueueSet) -> None:
        self.shortest = inf
        self._queues = queues
        self._lines: dict[tuple[Queue, bool], Line] = {}
        self._key_of: dict[Request, tuple[Queue, bool]] = {}

    def add(self, request: Request, now: float) -> None:
        queue = self._queues.join(request, now)
        key = self._key_of[request] = (queue, request.bulky)
        if key not in self._lines:
            self._lines[key] = Line()
            self.shortest = min(self.shortest, queue.lane.size)
        self._lines[key].add(request)

    def remove(self, request: Request, now: float) -> None:
        queue, _ = key = self._key_of.pop(request)
        queue.depth -= 1
        queue.empty_since = now
        line = self._lines[key]
        line.remove(request)
        if line.head is None:
            del self._lines[key]
            self.shortest = min((queue.lane.size for queue, _ in self._lines), default=inf)

    def heads(self) -> list[tuple[Queue, Request]]:
        return [(queue, line.head) for (queue, _), line in self._lines.items() if line.head]

    def next_batch(self, now: float, next_in: NextIn) -> Sequence[Line]:
        """Algorithm 1: greedy fill from the best queue, then backfill from its neighbours."""
        scores = {
            key: score_of(key[0], oldest, now)
            for key, line in self._lines.items()
            if (oldest := next_in(line))
        }
        if len(scores) < 2:
            return [self._lines[key] for key in scores]
        primary, bulky = max(scores, key=scores.__getitem__)
        keys = [(queue, bulky) for queue in (primary, *self._queues.adjacent(primary))]
        return [self._lines[key] for key in keys if key in scores]


def score_of(queue: Queue, oldest: Request, now: float) -> float:
    return score(oldest.length, now - oldest.arrived_at, queue.index, queue.weights, oldest.price)
