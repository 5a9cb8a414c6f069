"""The orderings that EWSJF is compared with. They share its gate, but no lever and no guard."""

from collections.abc import Callable, Sequence
from math import log
from operator import attrgetter

from ewsjf_ray.scheduling.backlog.line import Line, by_arrival
from ewsjf_ray.scheduling.backlog.ordering import NextIn, Ordering
from ewsjf_ray.scheduling.request import Request


class ByKey:
    """Lowest key first."""

    greedy = False
    shortest = 0.0

    def __init__(self, key: Callable[[Request], float]) -> None:
        self._line = Line(key)

    def add(self, request: Request, now: float) -> None:
        self._line.add(request)

    def remove(self, request: Request, now: float) -> None:
        self._line.remove(request)

    def next_batch(self, now: float, next_in: NextIn) -> Sequence[Line]:
        return [self._line] if next_in(self._line) else []


class Hrrn:
    """Highest response ratio next.

    Lengths within 5% of each other share a line, so a decision need not scan the backlog.
    """

    greedy = False
    shortest = 0.0

    def __init__(self) -> None:
        self._lines: dict[int, Line] = {}

    def add(self, request: Request, now: float) -> None:
        self._lines.setdefault(self._band(request), Line()).add(request)

    def remove(self, request: Request, now: float) -> None:
        band = self._band(request)
        self._lines[band].remove(request)
        if self._lines[band].head is None:
            del self._lines[band]

    def next_batch(self, now: float, next_in: NextIn) -> Sequence[Line]:
        heads = filter(None, map(next_in, self._lines.values()))
        winner = max(heads, key=lambda r: ((now - r.arrived_at) / r.price, -r.length), default=None)
        return [self._lines[self._band(winner)]] if winner else []

    @staticmethod
    def _band(request: Request) -> int:
        return int(log(request.length + 1, 1.05))


BASELINES: dict[str, Callable[[], Ordering]] = {
    "fcfs": lambda: ByKey(by_arrival),
    "sjf": lambda: ByKey(attrgetter("sizes.prompt_tokens")),
    # With equal weights, weighted shortest processing time is SJF on the uncached tokens.
    "wspt": lambda: ByKey(attrgetter("length")),
    "hrrn": Hrrn,
}
