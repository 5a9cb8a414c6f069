"""How fast batches go, and whether they will end in time. Nothing here reads a clock."""

import math
from collections.abc import Iterable

MAX_PRESSURE = 2.0
MIN_PRESSURE = 0.001
USABLE_SHARE = 0.8
"""Batches aim to end within this part of the time that they have left."""
EVIDENCE_SHARE = 0.05
"""A rate is taken over this part of the time left: about an hour, for a window of a day. So a
burst of other traffic does not make a batch look late."""


class Rate:
    """Lines a second, as a mean that forgets."""

    def __init__(self) -> None:
        self.observed_s = 0.0
        self._lines = 0.0
        self._seconds = 0.0
        self._new_lines = 0

    @property
    def per_s(self) -> float:
        return self._lines / self._seconds if self._seconds else 0.0

    @property
    def has_begun(self) -> bool:
        return bool(self._new_lines or self.observed_s)

    def count(self) -> None:
        self._new_lines += 1

    def tick(self, seconds: float, memory_s: float) -> None:
        kept = math.exp(-seconds / max(memory_s, seconds))
        self._lines = kept * self._lines + self._new_lines
        self._seconds = kept * self._seconds + seconds
        self._new_lines = 0
        self.observed_s += seconds


def pressure(batches: Iterable[tuple[float, int]], rate: Rate) -> float:
    """The rate that a model's batches need, over the rate that they get.

    Each batch is given as its seconds left and its lines left. Above 1, one of them would miss
    its window. That is said only once the rate has been observed for long enough.
    """
    highest, lines_due = MIN_PRESSURE, 0
    for seconds_left, lines_left in sorted(batches):
        lines_due += lines_left
        possible = rate.per_s * seconds_left * USABLE_SHARE
        is_known = rate.observed_s >= EVIDENCE_SHARE * seconds_left
        ratio = lines_due / possible if possible > 0 else math.inf
        highest = max(highest, min(ratio, MAX_PRESSURE if is_known else 1.0))
    return highest
