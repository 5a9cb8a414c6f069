"""The limits on waiting requests and their bytes, shared so that no flood locks others out."""

from collections.abc import Hashable
from typing import NamedTuple

from ewsjf_ray.config import LimitSettings, Settings
from ewsjf_ray.protocol.messages import Acquire, Hold
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.stats.recent import length_class

HELD_PER_FREE = {1: 39, 2: 19, 4: 9}
"""A model, a tenant of it, and one kind of that tenant's requests may hold this many times the room
that is still free. So their floods stop at 97.5%, 95% and 90% of a limit. This is the dynamic
threshold of shared-memory switches."""
RETRY_AFTER_S = 5
SMALL_BODY_BYTES = 64 * 1024


class Kind(NamedTuple):
    model: str
    tenant: str
    priority: int
    length_class: str


class _Budget:
    def __init__(self) -> None:
        self.used = 0
        self._held: dict[Hashable, int] = {}

    def allows(self, kind: Kind, amount: int, limit: int) -> bool:
        free = limit - self.used - amount
        if free >= self.used + amount or kind not in self._held:
            return free >= 0
        return all(self._held[kind[:n]] + amount <= k * free for n, k in HELD_PER_FREE.items())

    def add(self, kind: Kind, amount: int) -> None:
        self.used += amount
        for fields in HELD_PER_FREE:
            if held := self._held.pop(group := kind[:fields], 0) + amount:
                self._held[group] = held


def kind_of(asked: Hold | Acquire) -> Kind:
    if isinstance(asked, Acquire):
        return Kind(
            asked.model, asked.tenant, asked.priority, length_class(asked.sizes.prompt_tokens)
        )
    guess = "unsized" if asked.body_bytes <= SMALL_BODY_BYTES else "long"
    return Kind("", asked.tenant, asked.priority, guess)


class QueueLimits:
    def __init__(self, limits: LimitSettings) -> None:
        self.limits = limits
        self._slots: dict[object, tuple[Kind, int]] = {}
        self._requests = _Budget()
        self._bytes = _Budget()

    @property
    def bytes(self) -> int:
        return self._bytes.used

    def take(self, owner: object, asked: Hold | Acquire, *, by_right: bool = False) -> None:
        """Replaces the owner's slot, if it has one. A request that once had room has a right."""
        self.leave(owner)
        kind, size = kind_of(asked), asked.body_bytes
        if not (by_right or self._requests.allows(kind, 1, self.limits.max_waiting)):
            message = f"The queue is full: {self._requests.used} requests are waiting."
            raise RequestError(Outcome.QUEUE_FULL, message, RETRY_AFTER_S)
        if not (by_right or self._bytes.allows(kind, size, self.limits.max_waiting_bytes)):
            message = f"The queue is full: {self._bytes.used} bytes of requests are waiting."
            raise RequestError(Outcome.QUEUE_BYTES_FULL, message, RETRY_AFTER_S)
        self._slots[owner] = (kind, size)
        self._requests.add(kind, 1)
        self._bytes.add(kind, size)

    def leave(self, owner: object) -> None:
        if slot := self._slots.pop(owner, None):
            kind, size = slot
            self._requests.add(kind, -1)
            self._bytes.add(kind, -size)


def within_connections(settings: Settings, connections: int | None) -> Settings:
    """Past the proxy's limit, requests would queue unseen in front of it, short ones too."""
    if connections is None or settings.limits.max_waiting <= connections:
        return settings
    limits = settings.limits.model_copy(update={"max_waiting": connections})
    return settings.model_copy(update={"limits": limits})
