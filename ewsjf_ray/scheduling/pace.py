"""Spaces out an engine's prefills, so that its replies keep a time per token."""

from math import inf

from ewsjf_ray.scheduling.backlog.lanes import MUCH_LONGER, Lane


class Pace:
    """If decoding alone takes `d` of each `pace_s`, prefills may have the rest of the time.

    So one of `p` seconds is followed by the next after p / (1 - d / pace_s). As everywhere, a
    request does not wait for those of much longer lanes.
    """

    def __init__(self) -> None:
        self._until: dict[float, float] = {}
        """By the size of the lane."""

    def opens_at(self, lane: Lane, decode_share: float) -> float:
        if decode_share >= 1:
            return inf
        peers = (until for size, until in self._until.items() if size <= MUCH_LONGER * lane.size)
        return max(peers, default=-inf)

    def add(self, lane: Lane, prefill_s: float, decode_share: float, now: float) -> None:
        """One that came in ahead of its turn leaves no debt behind, or a burst would never end."""
        self._until = {size: until for size, until in self._until.items() if until > now}
        if decode_share < 1:
            self._until[lane.size] = now + prefill_s / (1 - decode_share)
