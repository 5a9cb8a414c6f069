"""The prompt-length queues, and the dispatcher that picks one for a request (Algorithm 2)."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from ewsjf_ray.scheduling.backlog.score import queue_weights
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request

MAX_BUBBLES = 32
"""Queues allowed beyond the policy's budget. Past that, a request joins the nearest queue."""
RECENT = 1024
"""A queue that one of this many of the latest requests joined is kept, even if it is empty."""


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
    last_joined: int
    """How many requests had joined any queue when the last one joined this."""
    index: int = 0
    waiting: dict[Request, None] = field(default_factory=dict)
    """In the order in which they joined."""


class QueueSet:
    """Queues in order of length. They never overlap, and may leave gaps."""

    def __init__(self, policy: Policy, spans: Iterable[Span] = (), now: float = 0.0) -> None:
        self._policy = policy
        self._joined = 0
        self.queues: list[Queue] = []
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

    def join(self, request: Request, now: float) -> Queue:
        queue = self.assign(request.length, now)
        queue.waiting[request] = None
        queue.last_joined = self._joined = self._joined + 1
        request.queue_index = queue.index
        return queue

    def leave(self, request: Request, queue: Queue, now: float) -> None:
        del queue.waiting[request]
        queue.empty_since = now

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
        kept = [
            queue
            for queue in self.queues
            if queue.waiting
            or queue.empty_since >= cutoff
            or self._joined - queue.last_joined < RECENT
        ]
        if len(kept) < len(self.queues):
            self._set(kept)

    def _new_queue(self, span: Span, now: float, *, bubble: bool) -> Queue:
        weights = queue_weights(self._policy.weights, span.mean_length)
        overlapping = (
            queue.last_joined
            for queue in self.queues
            if queue.span.min_len < span.max_len and span.min_len < queue.span.max_len
        )
        return Queue(span, weights, bubble, now, last_joined=max(overlapping, default=-RECENT))

    def _set(self, queues: list[Queue]) -> None:
        self.queues = queues
        self._starts = [queue.span.min_len for queue in queues]
        for index, queue in enumerate(queues, start=1):
            queue.index = index
