"""The replies that one engine is decoding, and how much time each has to spare.

Every reply gains one token in each step, so one count of steps tells how far they all are.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, inf, log

from ewsjf_ray.scheduling.request import Request

LIMIT_PRECISION = 1.02
"""Limits are rounded down to powers of this, as a gateway may give each request its own."""
SAMPLES = 4
"""A sum over replies is taken from this many, evenly spaced by their slack."""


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
    tpot_limit: float

    @property
    def slack_at_zero(self) -> float:
        """Add `tpot_limit * steps - now` for the seconds by which it is ahead of its limit."""
        return self.first_token_at - self.tpot_limit * self.first_step


def rounded_limit(tpot_limit: float) -> float:
    if tpot_limit == inf:
        return inf
    return LIMIT_PRECISION ** floor(log(max(tpot_limit, 1e-6), LIMIT_PRECISION))


class Replies:
    def __init__(self) -> None:
        self.steps = 0.0
        """How many the engine has planned."""
        self.sequences = 0
        self.by_limit: dict[float, list[float]] = {}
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
        if reply.tpot_limit < inf:
            insort(self.by_limit.setdefault(reply.tpot_limit, []), reply.slack_at_zero)

    def remove(self, request: Request) -> Reply | None:
        if (reply := self._replies.pop(request, None)) is None:
            return None
        self._count(reply, -1)
        if reply.tpot_limit < inf:
            slacks = self.by_limit[reply.tpot_limit]
            del slacks[bisect_left(slacks, reply.slack_at_zero)]
            if not slacks:
                del self.by_limit[reply.tpot_limit]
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

    def slacks_below(self, most_s: float, limit: float, at: float) -> Iterator[tuple[float, float]]:
        """Samples the replies with that limit that will have less than `most_s` to spare `at` the
        end of the planned steps. Gives each one's slack, and how many replies it stands for."""
        slacks, offset = self.by_limit.get(limit, ()), limit * self.steps - at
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
