"""The replies that one engine is decoding, and how much time each has to spare.

Every reply gains one token in each step, so one count of steps tells how far they all are.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, inf, log
from typing import NamedTuple

from ewsjf_ray.scheduling.request import Priority, Request

LIMIT_PRECISION = 1.02
"""Limits are rounded down to powers of this, as a gateway may give each request its own."""
SAMPLES = 4
"""A sum over replies is taken from this many, evenly spaced by their slack."""
IMPLIED_LIMIT_STEPS = 3
"""Batch work may slow a reply that has no limit of its own to this many idle steps a token."""


class Limit(NamedTuple):
    """On a reply's time per token."""

    seconds: float
    is_stated: bool
    """Only batch work has to respect one that is just implied."""


def limit_of(request: Request, margin: float, idle_step_s: float) -> Limit | None:
    if request.tpot_limit < inf:
        return Limit(_rounded(margin * request.tpot_limit), is_stated=True)
    if request.priority is Priority.BATCH:
        return None
    return Limit(_rounded(IMPLIED_LIMIT_STEPS * idle_step_s), is_stated=False)


def _rounded(seconds: float) -> float:
    return LIMIT_PRECISION ** floor(log(max(seconds, 1e-6), LIMIT_PRECISION))


@dataclass(slots=True)
class Reply:
    first_token_at: float
    first_step: float
    """The count of steps at its first token."""
    sequences: int
    context_tokens: float
    """Its prompts, once for each sequence."""
    most_output_tokens: int
    """Over all its sequences. The count of steps would go on for a call that hangs."""
    limit: Limit | None

    def slack_at_zero(self, limit: Limit) -> float:
        """Add `limit.seconds * steps - now` for the time by which it is ahead of its limit."""
        return self.first_token_at - limit.seconds * self.first_step


class Replies:
    def __init__(self) -> None:
        self.steps = 0.0
        """How many the engine has planned."""
        self.sequences = 0
        self.by_limit: dict[Limit, list[float]] = {}
        """The sorted `slack_at_zero` of the replies with each limit. Time keeps their order."""
        self._replies: dict[Request, Reply] = {}
        self._prompt_tokens = 0.0
        self._first_steps = 0.0
        self._most_output_tokens = 0

    @property
    def output_tokens(self) -> float:
        return min(self.sequences * self.steps - self._first_steps, self._most_output_tokens)

    @property
    def context_tokens(self) -> float:
        return self._prompt_tokens + self.output_tokens

    def add(self, request: Request, reply: Reply) -> None:
        self._replies[request] = reply
        self._count(reply, 1)
        if limit := reply.limit:
            insort(self.by_limit.setdefault(limit, []), reply.slack_at_zero(limit))

    def remove(self, request: Request) -> Reply | None:
        if (reply := self._replies.pop(request, None)) is None:
            return None
        self._count(reply, -1)
        if limit := reply.limit:
            slacks = self.by_limit[limit]
            del slacks[bisect_left(slacks, reply.slack_at_zero(limit))]
            if not slacks:
                del self.by_limit[limit]
        return reply

    def has_reached(self, request: Request, output_tokens: int, steps_ahead: float) -> None:
        """Takes a report of its tokens so far. `steps_ahead` are planned but have not ended."""
        if (reply := self._replies.get(request)) is None:
            return
        first_step = self.steps - steps_ahead - (output_tokens / reply.sequences - 1)
        if abs(first_step - reply.first_step) > 1:
            self.remove(request)
            reply.first_step = first_step
            self.add(request, reply)

    def slacks_below(self, most_s: float, limit: Limit, at: float) -> Iterator[tuple[float, float]]:
        """Samples the replies with that limit that will have less than `most_s` to spare `at` the
        end of the planned steps. Gives each one's slack, and how many replies it stands for."""
        slacks, offset = self.by_limit.get(limit, ()), limit.seconds * self.steps - at
        if count := bisect_left(slacks, most_s - offset):
            samples = min(count, SAMPLES)
            for sample in range(samples):
                yield slacks[(2 * sample + 1) * count // (2 * samples)] + offset, count / samples

    def _count(self, reply: Reply, sign: int) -> None:
        self.sequences += sign * reply.sequences
        self._most_output_tokens += sign * reply.most_output_tokens
        self._prompt_tokens += sign * reply.context_tokens
        self._first_steps += sign * reply.sequences * reply.first_step
        if not self._replies:
            self._prompt_tokens = self._first_steps = 0.0
