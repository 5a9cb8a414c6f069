"""Waiting requests in a fixed order."""

from collections.abc import Callable, Iterator
from operator import attrgetter

from sortedcontainers import SortedList

from ewsjf_ray.scheduling.request import Request

by_arrival: Callable[[Request], float] = attrgetter("arrived_at")


class Line:
    """Sorted, not first-in first-out, so that a retried request gets its old place back."""

    __slots__ = ("_entries", "_key", "head")

    def __init__(self, key: Callable[[Request], float] = by_arrival) -> None:
        self._key = key
        self._entries = SortedList()
        self.head: Request | None = None

    def add(self, request: Request) -> None:
        self._entries.add(self._entry(request))
        self.head = self._entries[0][-1]

    def remove(self, request: Request) -> None:
        if request is self.head:
            self._entries.pop(0)
            self.head = self._entries[0][-1] if self._entries else None
        else:
            self._entries.remove(self._entry(request))

    def _entry(self, request: Request) -> tuple[float, float, int, Request]:
        return self._key(request), request.arrived_at, request.serial, request

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Request]:
        return (entry[-1] for entry in self._entries)
