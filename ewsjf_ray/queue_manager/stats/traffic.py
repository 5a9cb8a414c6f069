"""The last minute of traffic, by tenant and class."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.queue_manager.stats.record import RESULTS, Record, Result

WINDOW_S = 60
SLICE_S = 5
MOST_UNNAMED = 200
"""Tenants in one slice that the settings do not name. Further ones are counted together."""
OTHER_TENANTS = "other"
_NEVER_QUEUED = (Result.LIMITED, Result.INVALID)

Group = tuple[str, str]
"""A tenant and a class."""


@dataclass(slots=True)
class Tally:
    """Some requests, added up."""

    results: Counter[Result] = field(default_factory=Counter)
    met: int = 0
    missed: int = 0
    prompt_tokens: int = 0
    output_tokens: int = 0
    wait_s: float = 0.0
    waiting: int = 0
    in_flight: int = 0

    @property
    def size(self) -> tuple[int, int]:
        """To list the busiest first."""
        requests = self.results.total() + self.waiting + self.in_flight
        return requests, self.prompt_tokens + self.output_tokens

    def add_open(self, requests: int, *, is_waiting: bool) -> None:
        if is_waiting:
            self.waiting += requests
        else:
            self.in_flight += requests

    def add(self, record: Record) -> None:
        result = RESULTS[record.outcome]
        self.results[result] += 1
        self.met += record.slo == "met"
        self.missed += record.slo == "missed"
        if result not in _NEVER_QUEUED:
            self.wait_s += record.wait_s
        if record.output_tokens is not None:
            self.prompt_tokens += record.prompt_tokens or 0
            self.output_tokens += record.output_tokens

    def merge(self, other: "Tally") -> None:
        for result, requests in other.results.items():
            self.results[result] += requests
        self.met += other.met
        self.missed += other.missed
        self.prompt_tokens += other.prompt_tokens
        self.output_tokens += other.output_tokens
        self.wait_s += other.wait_s
        self.waiting += other.waiting
        self.in_flight += other.in_flight

    def summary(self, seconds: float) -> dict[str, Any]:
        requests, judged = self.results.total(), self.met + self.missed
        queued = requests - sum(self.results[result] for result in _NEVER_QUEUED)
        return {
            "waiting": self.waiting,
            "in_flight": self.in_flight,
            "requests": requests,
            **{result.value: self.results[result] for result in Result},
            "completed_per_s": round(self.results[Result.COMPLETED] / seconds, 3),
            "prompt_tokens_per_s": round(self.prompt_tokens / seconds, 1),
            "output_tokens_per_s": round(self.output_tokens / seconds, 1),
            "mean_wait_s": round(self.wait_s / queued, 4) if queued else None,
            "slo_attainment": self.met / judged if judged else None,
        }


class Traffic:
    def __init__(self) -> None:
        self._slices: deque[tuple[int, dict[Group, Tally]]] = deque(maxlen=WINDOW_S // SLICE_S + 1)
        self._first_at: float | None = None

    def add(self, record: Record, tenant: str, is_named: bool, now: float) -> None:
        start = int(now) // SLICE_S * SLICE_S
        if not self._slices or self._slices[-1][0] != start:
            self._slices.append((start, {}))
            if self._first_at is None:
                self._first_at = now - record.duration_s
        tallies, group = self._slices[-1][1], (tenant, record.priority)
        if group not in tallies and not is_named and len(tallies) >= MOST_UNNAMED:
            group = (OTHER_TENANTS, record.priority)
        if (tally := tallies.get(group)) is None:
            tally = tallies[group] = Tally()
        tally.add(record)

    def seconds(self, now: float) -> float:
        """How long the window is. It is shorter while the first traffic is under a minute old."""
        first_at = now if self._first_at is None else self._first_at
        return max(now - max(_window_start(now), first_at), 1.0)

    def tallies(self, now: float) -> Iterator[tuple[Group, Tally]]:
        """A group comes once for each slice in which it had traffic."""
        for start, tallies in self._slices:
            if start >= _window_start(now):
                yield from tallies.items()


def _window_start(now: float) -> int:
    return int(now) // SLICE_S * SLICE_S - WINDOW_S
