"""Who goes next: EWSJF's scored queues, and what it has in common with the baselines."""

from collections.abc import Sequence
from typing import Literal, Protocol

from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.line import Line
from ewsjf_ray.scheduling.queues import Queue, QueueSet
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.score import score

OrderingName = Literal["ewsjf", "fcfs", "sjf", "wspt", "hrrn"]


class Ordering(Protocol):
    greedy: bool
    """Whether a batch takes all it can from its lines, or one request before the next decision."""

    def add(self, request: Request, now: float) -> None: ...

    def remove(self, request: Request, now: float) -> None: ...

    def next_batch(self, now: float, cost: PrefillCost) -> Sequence[Line]:
        """The lines to take from, in turn, until the engines are full. Never asked when empty."""
        ...


class Ewsjf:
    greedy = True

    def __init__(self, queues: QueueSet) -> None:
        self._queues = queues
        self._lines: dict[Queue, Line] = {}
        self._queue_of: dict[Request, Queue] = {}

    def add(self, request: Request, now: float) -> None:
        queue = self._queue_of[request] = self._queues.assign(request.length, now)
        request.queue_index = queue.index
        queue.depth += 1
        if queue not in self._lines:
            self._lines[queue] = Line()
        self._lines[queue].add(request)

    def remove(self, request: Request, now: float) -> None:
        queue = self._queue_of.pop(request)
        queue.depth -= 1
        queue.empty_since = now
        line = self._lines[queue]
        line.remove(request)
        if line.head is None:
            del self._lines[queue]

    def scores(self, now: float, cost: PrefillCost) -> dict[Queue, float]:
        """Each non-empty queue is scored by its oldest request."""
        return {
            queue: score(head.length, now - head.arrived_at, queue.index, queue.weights, cost)
            for queue, line in self._lines.items()
            if (head := line.head)
        }

    def heads(self) -> dict[Queue, Request]:
        return {queue: line.head for queue, line in self._lines.items() if line.head}

    def next_batch(self, now: float, cost: PrefillCost) -> Sequence[Line]:
        """Algorithm 1: greedy fill from the best queue, then backfill from its neighbours."""
        scores = self.scores(now, cost)
        primary = max(scores, key=scores.__getitem__)
        backfill = [queue for queue in self._queues.adjacent(primary) if queue in scores]
        return [self._lines[queue] for queue in (primary, *backfill)]
