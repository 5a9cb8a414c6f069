"""The limits on waiting requests and their bytes, shared so that no flood locks others out."""

from collections.abc import Hashable
from typing import NamedTuple

from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol.outcomes import Outcome, RequestError

HELD_PER_FREE = 9
"""One kind of request may hold this many times the room that is still free, so a flood of one
kind stops at 90% of a limit. This is the dynamic threshold of shared-memory switches."""
RETRY_AFTER_S = 5


class _Slot(NamedTuple):
    kind: Hashable
    size: int


class _Budget:
    def __init__(self) -> None:
        self.used = 0
        self._by_kind: dict[Hashable, int] = {}

    def allows(self, kind: Hashable, amount: int, limit: int) -> bool:
        free = limit - self.used - amount
        held = self._by_kind.get(kind, 0)
        return free >= 0 and (not held or held + amount <= HELD_PER_FREE * free)

    def add(self, kind: Hashable, amount: int) -> None:
        self.used += amount
        if held := self._by_kind.pop(kind, 0) + amount:
            self._by_kind[kind] = held


class QueueLimits:
    def __init__(self) -> None:
        self._slots: dict[object, _Slot] = {}
        self._requests = _Budget()
        self._bytes = _Budget()

    @property
    def bytes(self) -> int:
        return self._bytes.used

    def take(self, owner: object, kind: Hashable, size: int, limits: LimitSettings) -> None:
        """Replaces the owner's slot, if it has one."""
        self.leave(owner)
        if not self._requests.allows(kind, 1, limits.max_waiting):
            message = f"The queue is full: {self._requests.used} requests are waiting."
            raise RequestError(Outcome.QUEUE_FULL, message, RETRY_AFTER_S)
        if not self._bytes.allows(kind, size, limits.max_waiting_bytes):
            message = f"The queue is full: {self._bytes.used} bytes of requests are waiting."
            raise RequestError(Outcome.QUEUE_BYTES_FULL, message, RETRY_AFTER_S)
        self._slots[owner] = _Slot(kind, size)
        self._requests.add(kind, 1)
        self._bytes.add(kind, size)

    def leave(self, owner: object) -> None:
        if slot := self._slots.pop(owner, None):
            self._requests.add(slot.kind, -1)
            self._bytes.add(slot.kind, -slot.size)
