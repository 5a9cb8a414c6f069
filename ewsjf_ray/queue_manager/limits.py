"""The limits on waiting requests and their bytes, shared so that no flood locks others out."""

from collections.abc import Hashable
from typing import NamedTuple

from ewsjf_ray.config import LimitSettings, Settings
from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.messages import Acquire, Hold
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.stats.recent import length_class
from ewsjf_ray.scheduling.request import Priority

# Each group may hold this many times the room that is still free, so a flood stops short of the
# limit. This is the dynamic threshold of shared-memory switches.
MODEL_PER_FREE = 39  # 97.5% of a limit
TENANT_PER_FREE = 19  # 95%
KIND_PER_FREE = 9  # 90%
BATCH_PER_FREE = 1  # 50%

RETRY_AFTER_S = 5
SMALL_BODY_BYTES = 64 * 1024


class Kind(NamedTuple):
    model: str | None
    """None until the body has been sized."""
    tenant: str
    priority: int
    length_class: str


class _Budget:
    def __init__(self) -> None:
        self.used = 0
        self._batch = 0
        self._held: dict[Hashable, int] = {}
        """By model, by tenant of a model, and by kind."""

    def allows(self, kind: Kind, amount: int, limit: int) -> bool:
        free = limit - self.used - amount
        if free >= self.used + amount:
            return True

        def is_over(held: int, per_free: int) -> bool:
            # A group that holds nothing may take whatever is left.
            return held > 0 and held + amount > per_free * free

        if free < 0 or (kind.priority == Priority.BATCH and is_over(self._batch, BATCH_PER_FREE)):
            return False
        model_is_over = is_over(self._held.get(kind[:1], 0), MODEL_PER_FREE)
        if kind not in self._held:
            # Any call can be of a new kind by naming a new tenant, so other models' room is kept.
            return kind.model == ONLY or not model_is_over
        return not (
            model_is_over
            or is_over(self._held.get(kind[:2], 0), TENANT_PER_FREE)
            or is_over(self._held[kind], KIND_PER_FREE)
        )

    def add(self, kind: Kind, amount: int) -> None:
        self.used += amount
        if kind.priority == Priority.BATCH:
            self._batch += amount
        for group in (kind[:1], kind[:2], kind):
            if held := self._held.pop(group, 0) + amount:
                self._held[group] = held


def kind_of(asked: Hold | Acquire) -> Kind:
    if isinstance(asked, Acquire):
        length = length_class(asked.sizes.prompt_tokens)
        return Kind(asked.model, asked.tenant, asked.priority, length)
    guess = "unsized" if asked.body_bytes <= SMALL_BODY_BYTES else "long"
    return Kind(None, asked.tenant, asked.priority, guess)


class QueueLimits:
    def __init__(self, limits: LimitSettings) -> None:
        self.limits = limits
        self._slots: dict[object, tuple[Kind, int]] = {}
        self._requests = _Budget()
        self._bytes = _Budget()

    @property
    def bytes(self) -> int:
        return self._bytes.used

    def take(self, owner: object, asked: Hold | Acquire, *, forced: bool = False) -> None:
        """Gives the owner a slot in place of any that it has, or raises the refusal.

        `forced` is for a request that has had room before, and must not be refused now.
        """
        self.leave(owner)
        kind, size = kind_of(asked), asked.body_bytes
        if not (forced or self._requests.allows(kind, 1, self.limits.max_waiting)):
            message = f"The queue is full: {self._requests.used} requests are waiting."
            raise RequestError(Outcome.QUEUE_FULL, message, RETRY_AFTER_S)
        if not (forced or self._bytes.allows(kind, size, self.limits.max_waiting_bytes)):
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
    """Lowers `limits.max_waiting` to what the proxy can hold open.

    Past that, requests would queue unseen in front of the proxy, short ones too.
    """
    if connections is None or settings.limits.max_waiting <= connections:
        return settings
    limits = settings.limits.model_copy(update={"max_waiting": connections})
    return settings.model_copy(update={"limits": limits})
