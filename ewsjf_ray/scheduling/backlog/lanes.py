"""The queues as lanes: where each stands in recent traffic, which says whom it must let pass."""

from collections.abc import Sequence
from dataclasses import dataclass

MUCH_LONGER = 3.0
"""A request waits for prefills of up to this many times its own lane's size."""


@dataclass(eq=False, slots=True)
class Lane:
    size: float
    """Its queue's mean length."""
    rank: float = 0.0
    """The part of all requests that are in shorter lanes."""
    passing_requests: float = 0.0
    """The part that are in much shorter lanes."""
    passing_work: float = 0.0
    """Their part of all prefill time, leaving out what is tied to one engine's cache."""

    def passes(self, other: "Lane") -> bool:
        return other.size > MUCH_LONGER * self.size


ONLY_LANE = Lane(0.0)
"""Where there are no queues, or the lanes are off."""


def rank_lanes(
    lanes: Sequence[Lane], requests: Sequence[float], work: Sequence[float], all_work: float
) -> None:
    """`lanes` are in rising order, and the next two say how much of late came to each."""
    all_requests, all_work = sum(requests) or 1, all_work or 1
    shorter = passing_requests = passing_work = 0.0
    passing = 0
    for lane, own in zip(lanes, requests, strict=True):
        while lanes[passing].passes(lane):
            passing_requests += requests[passing]
            passing_work += work[passing]
            passing += 1
        lane.rank = shorter / all_requests
        lane.passing_requests = passing_requests / all_requests
        lane.passing_work = passing_work / all_work
        shorter += own
