"""What recent traffic says of the requests still to come: how many, how large and how urgent."""

from bisect import bisect_left, insort
from collections import deque
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.request import Request

MEMORY = 512
"""Roughly how many requests an average looks back over."""
SAMPLE = 96
"""This many of the latest requests stand for those to come. It is few, to follow a burst."""
PRIOR_OUTPUT_TOKENS = 128


class Average:
    """A plain mean at first, so that the prior fades quickly, then an exponential one."""

    __slots__ = ("_count", "value")

    def __init__(self, prior: float) -> None:
        self.value = prior
        self._count = 1

    def add(self, sample: float) -> None:
        self._count = min(self._count + 1, MEMORY)
        self.value += (sample - self.value) / self._count


class Arrival(NamedTuple):
    at: float
    length: int
    longest_step_s: float
    """On an engine whose steps take longer, it would miss its first token's limit."""
    has_deadline: bool
    delay_harm: float
    """Of steps that are longer by `longest_step_s`."""


class Traffic:
    """Batch work is no part of it, but for the length of its replies."""

    def __init__(self) -> None:
        self.work_s = Average(0)
        """Engine time for each request."""
        self.output_tokens = Average(PRIOR_OUTPUT_TOKENS)
        """For each sequence."""
        self._sample: deque[Arrival] = deque()
        self._lengths: list[int] = []
        self._longest_steps: list[float] = []
        """Of those that have a deadline."""
        self._impatience = 0.0
        """The harm to them all of steps that are a second longer."""

    def arrived(self, arrival: Arrival, work_s: float) -> None:
        self.work_s.add(work_s)
        self._sample.append(arrival)
        insort(self._lengths, arrival.length)
        self._impatience += arrival.delay_harm / arrival.longest_step_s
        if arrival.has_deadline:
            insort(self._longest_steps, arrival.longest_step_s)
        if len(self._sample) > SAMPLE:
            oldest = self._sample.popleft()
            self._lengths.remove(oldest.length)
            self._impatience -= oldest.delay_harm / oldest.longest_step_s
            if oldest.has_deadline:
                self._longest_steps.remove(oldest.longest_step_s)

    def expected_output(self, request: Request) -> float:
        """For each of its sequences."""
        limit = request.sizes.max_output_tokens
        return self.output_tokens.value if limit is None else min(self.output_tokens.value, limit)

    def per_second(self, now: float) -> float:
        """It fades once requests stop coming."""
        if not self._sample:
            return 0.0
        return (len(self._sample) - 1) / max(now - self._sample[0].at, 1.0)

    def quiet_for(self, now: float) -> float:
        return now - self._sample[-1].at if self._sample else inf

    def share_shorter(self, length: int) -> float:
        return bisect_left(self._lengths, length) / len(self._lengths) if self._lengths else 0.0

    def share_lost(self, step_s: float, longer_step_s: float) -> float:
        """The share of requests that are on time with the first step, and late with the second."""
        steps = self._longest_steps
        lost = bisect_left(steps, longer_step_s) - bisect_left(steps, step_s)
        return lost / len(self._sample) if lost > 0 else 0.0

    def mean_delay_harm(self, added_step_s: float) -> float:
        return added_step_s * self._impatience / len(self._sample) if self._sample else 0.0
