"""Which lines are worth offering. One that was refused sleeps until its time or its event comes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.backlog.line import Line
from ewsjf_ray.scheduling.request import Priority, Wait

ANY_ENGINE = None
LORA_SLOTS = ("LoRA slots",)
"""Events that a line may wait for. The id of an engine is one too."""


class Refusal(NamedTuple):
    cause: Wait
    retry_at: float = inf
    """When time alone may change the answer."""
    event: Hashable = ANY_ENGINE
    """What else may."""
    parked_for: Hashable = None
    """Names a reason that is the request's own, and does not hold for the rest of its queue."""
    full: Sequence[str] = ()
    """The engines that it would take if they had room."""
    wants_any_engine: bool = False
    """It waits for capacity that lower classes would use up, and not by choice."""


class Refusals:
    def __init__(self) -> None:
        self.open: dict[Priority, dict[Line, None]] = {priority: {} for priority in Priority}
        """The lines that are awake."""
        self._asleep: dict[Line, Refusal] = {}
        self._by_event: dict[Hashable, dict[Line, None]] = {}
        self._alarms: list[tuple[float, int, Line, Refusal]] = []
        self._serials = count()
        self._wanting: Counter[tuple[Priority, Wait]] = Counter()

    def holds_back(self, priority: Priority) -> bool:
        """Whether a class before this one still wants the capacity.

        Any class yields to one that lacks room. Batch work also yields to one that is outbid.
        """
        return any(
            before < priority and lines and (cause is Wait.ROOM or priority is Priority.BATCH)
            for (before, cause), lines in self._wanting.items()
        )

    def refuse(self, line: Line, refusal: Refusal) -> None:
        self.forget(line)
        self._asleep[line] = refusal
        self._by_event.setdefault(refusal.event, {})[line] = None
        if refusal.wants_any_engine:
            self._wanting[line.key.priority, refusal.cause] += 1
        if refusal.retry_at < inf:
            heappush(self._alarms, (refusal.retry_at, next(self._serials), line, refusal))

    def wake(self, line: Line) -> None:
        self.forget(line)
        self.open[line.key.priority][line] = None

    def forget(self, line: Line) -> None:
        if (refusal := self._asleep.pop(line, None)) is None:
            self.open[line.key.priority].pop(line, None)
            return
        sleepers = self._by_event[refusal.event]
        del sleepers[line]
        if not sleepers:
            del self._by_event[refusal.event]
        if refusal.wants_any_engine:
            self._wanting[line.key.priority, refusal.cause] -= 1

    def wake_for(self, event: Hashable) -> None:
        for line in list(self._by_event.get(event, ())):
            self.wake(line)

    def wake_all(self) -> None:
        for line in list(self._asleep):
            self.wake(line)
        self._alarms.clear()

    def wake_due(self, now: float) -> None:
        while self.next_alarm() <= now:
            self.wake(heappop(self._alarms)[2])

    def next_alarm(self) -> float:
        while self._alarms:
            at, _, line, refusal = self._alarms[0]
            if self._asleep.get(line) is refusal:
                return at
            heappop(self._alarms)
        return inf
