"""A line of waiting requests that are alike, so that only its head need be offered."""

from bisect import bisect_left, insort
from collections.abc import Hashable
from enum import IntEnum
from heapq import heapify, heappop, heappush, heapreplace
from typing import NamedTuple

from ewsjf_ray.scheduling.backlog.tenants import Tenant
from ewsjf_ray.scheduling.request import Priority, Request


class Stage(IntEnum):
    ON_TIME = 0
    LATE = 1
    """It can no longer make its deadline, and has stepped back."""
    OVERDUE = 2
    """It has waited as long as the guard allows."""


class LineKey(NamedTuple):
    priority: Priority
    stage: Stage
    band: Hashable
    """Its queue, or what a baseline has in the place of one."""
    parked_for: Hashable
    """What these requests wait for that others in their queue do not. None for those others."""


Entry = tuple[float, int, Request]
"""Sorts by the ordering's key, and then by serial."""


class Line:
    """The head is the first request of the tenant that has been served least."""

    __slots__ = ("_entries", "_turns", "key", "size")

    def __init__(self, key: LineKey) -> None:
        self.key = key
        self.size = 0
        self._entries: dict[Tenant, list[Entry]] = {}
        self._turns: list[tuple[float, float, int, Tenant]] = []
        """A heap with one item for each key of `_entries`. An item is brought up to date only when
        it reaches the top, which is enough because `served` never falls."""

    def add(self, entry: Entry, tenant: Tenant) -> None:
        self.size += 1
        if tenant in self._entries:
            insort(self._entries[tenant], entry)
        else:
            self._entries[tenant] = [entry]
            heappush(self._turns, (tenant.served, entry[0], entry[1], tenant))

    def remove(self, entry: Entry, tenant: Tenant) -> None:
        self.size -= 1
        entries = self._entries[tenant]
        del entries[bisect_left(entries, entry[:2])]
        if len(self._turns) > 2 * self.size + 16:
            self._entries = {each: left for each, left in self._entries.items() if left}
            self._turns = [turn for turn in self._turns if turn[-1] in self._entries]
            heapify(self._turns)

    @property
    def has_several_tenants(self) -> bool:
        return len(self._entries) > 1

    @property
    def head(self) -> Request:
        """The line must not be empty."""
        while True:
            served, _, serial, tenant = self._turns[0]
            if not (entries := self._entries[tenant]):
                heappop(self._turns)
                del self._entries[tenant]
                continue
            key, first_serial, request = entries[0]
            if served == tenant.served and serial == first_serial:
                return request
            heapreplace(self._turns, (tenant.served, key, first_serial, tenant))
