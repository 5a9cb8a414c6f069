"""The prompt-length queues, and the dispatcher that picks one for a request (Algorithm 2)."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from ewsjf_ray.scheduling.backlog.lanes import ONLY_LANE, Lane, rank_lanes
from ewsjf_ray.scheduling.backlog.score import queue_weights
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request

MAX_BUBBLES = 32
"""Queues allowed beyond the policy's budget. Past that, a request joins the nearest queue."""
RECENT = 1024
"""The lanes are ranked by this many arrivals."""
RANK_EVERY = 128


class Span(NamedTuple):
    """The lengths of one queue: `min_len` up to, and not including, `max_len`."""

    min_len: int
    max_len: int
    mean_length: float


@dataclass(eq=False, slots=True)
class Queue:
    span: Span
    weights: tuple[float, float, float]
    bubble: bool
    empty_since: float
    lane: Lane
    in_use: bool = True
    """Whether one of the recent arrivals belongs here."""
    index: int = 0
    depth: int = 0


class QueueSet:
    """Queues in order of length. They never overlap, and may leave gaps."""

    def __init__(self, policy: Policy, spans: Iterable[Span] = (), now: float = 0.0) -> None:
        self._policy = policy
        self._recent: deque[tuple[int, float, bool]] = deque(maxlen=RECENT)
        self._unranked = 0
        self.replace(spans, now)

    def replace(self, spans: Iterable[Span], now: float) -> None:
        ordered = sorted(spans)
        if any(span.min_len >= span.max_len for span in ordered):
            raise ValueError("a queue's min_len must be below its max_len")
        if any(left.max_len > right.min_len for left, right in pairwise(ordered)):
            raise ValueError("queues must not overlap")
        self._set([self._new_queue(span, now, bubble=False) for span in ordered])

    def set_policy(self, policy: Policy) -> None:
        self._policy = policy
        for queue in self.queues:
            queue.weights = queue_weights(policy.weights, queue.span.mean_length)
        self._rank()

    def count_arrival(self, request: Request) -> None:
        self._recent.append((request.length, request.price, request.bulky))
        self._unranked += 1
        if self._unranked >= min(RANK_EVERY, len(self._recent) / 8):
            self._rank()

    def join(self, request: Request, now: float) -> Queue:
        queue = self.assign(request.length, now)
        queue.depth += 1
        request.queue_index, request.lane = queue.index, queue.lane
        bulky = request.sizes.sequences > 1 or request.sizes.prompt_tokens > 2 * request.length
        request.bulky = bulky and self._policy.admission.lane
        return queue

    def has_moved(self, request: Request, length: int) -> bool:
        """Whether a waiting request, with this many tokens now uncached, is in the wrong queue."""
        if length == request.length or request.lane is ONLY_LANE:
            return False
        return self.lane_of(length) is not request.lane

    def lane_of(self, length: int) -> Lane:
        """For a length that may be in no queue, such as a request's on the wrong engine."""
        if not self.queues:
            return ONLY_LANE
        queue = self.queues[bisect_right(self._borders, length)]
        if 0.9 * queue.span.min_len <= length <= 1.1 * queue.span.max_len:
            return queue.lane
        return replace(queue.lane, size=length)

    def assign(self, length: int, now: float) -> Queue:
        """Algorithm 2. At either open end, and at a cold start, a neighbour is missing."""
        position = bisect_right(self._starts, length)
        below = self.queues[position - 1] if position else None
        above = self.queues[position] if position < len(self.queues) else None
        if below and length < below.span.max_len:
            return below
        # Whole numbers, so that rounding cannot move a length across the 10% margins.
        if below and 10 * length <= 11 * below.span.max_len:
            return below
        if above and 10 * length >= 9 * above.span.min_len:
            return above

        rules = self._policy.partitioning
        width = max(rules.bubble_width, length // 2 if rules.scale == "log" else 0)
        floor = below.span.max_len if below else 0
        ceiling = above.span.min_len if above else length + width
        if len(self.queues) >= rules.max_queues + MAX_BUBBLES:
            below_is_nearer = below and (not above or length - floor <= ceiling - length)
            return self.queues[position - 1 if below_is_nearer else position]

        width = min(width, ceiling - floor)
        min_len = max(length - width // 2, floor)
        max_len = min(length + (width + 1) // 2, ceiling)
        bubble = self._new_queue(Span(min_len, max_len, length), now, bubble=True)
        self._set([*self.queues[:position], bubble, *self.queues[position:]])
        return bubble

    def adjacent(self, queue: Queue) -> list[Queue]:
        """The shorter neighbour, then the longer."""
        position = queue.index - 1
        return (
            self.queues[max(position - 1, 0) : position] + self.queues[position + 1 : position + 2]
        )

    def remove_empty(self, now: float) -> None:
        cutoff = now - self._policy.partitioning.empty_seconds
        kept = [q for q in self.queues if q.depth or q.in_use or q.empty_since >= cutoff]
        if len(kept) < len(self.queues):
            self._set(kept)

    def _new_queue(self, span: Span, now: float, *, bubble: bool) -> Queue:
        weights = queue_weights(self._policy.weights, span.mean_length)
        size = min(max(span.mean_length, span.min_len), span.max_len - 1)
        return Queue(span, weights, bubble, now, Lane(size))

    def _set(self, queues: list[Queue]) -> None:
        self.queues = queues
        self._starts = [queue.span.min_len for queue in queues]
        self._borders = [(a.span.max_len + b.span.min_len) // 2 for a, b in pairwise(queues)]
        for index, queue in enumerate(queues, start=1):
            queue.index = index
        self._rank()

    def _rank(self) -> None:
        self._unranked = 0
        if not self.queues:
            return
        requests, work = [0] * len(self.queues), [0.0] * len(self.queues)
        for length, price, bulky in self._recent:
            position = bisect_right(self._borders, length)
            requests[position] += 1
            work[position] += 0 if bulky else price
        all_work = sum(price for _, price, _ in self._recent)
        rank_lanes([queue.lane for queue in self.queues], requests, work, all_work)
        rules = self._policy.admission
        for queue, count in zip(self.queues, requests, strict=True):
            queue.in_use = count > 0
            if not rules.lane or queue.lane.size <= rules.short_tokens:
                queue.lane.rank = queue.lane.passing_requests = queue.lane.passing_work = 0.0
