"""What the scheduler knows of a request: sizes and times, never text."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from math import inf
from typing import Literal

from ewsjf_ray.scheduling.backlog.lanes import ONLY_LANE, Lane
from ewsjf_ray.scheduling.sizes import Sizes

DEFAULT_TENANT = "default"
PriorityName = Literal["interactive", "normal", "batch"]


class Priority(IntEnum):
    """A class is served only while every class before it has nothing waiting."""

    INTERACTIVE = 0
    NORMAL = 1
    BATCH = 2


class Wait(StrEnum):
    """Why a request waits. The values are public: they name the causes in its record."""

    TURN = "turn"
    """Other requests go first."""
    ROOM = "room"
    """No engine has the memory, or a place in its steps."""
    HARM = "harm"
    """It would make other requests miss their objectives."""
    PREFIX = "prefix"
    """Another request is computing its prefix."""
    COLD = "cold"
    """It would evict warm contexts."""
    ADAPTER = "adapter"
    """No LoRA slot is free for it."""
    ENGINE = "engine"
    """No engine that could run it takes requests."""


@dataclass(eq=False, slots=True)
class Request:
    arrived_at: float
    sizes: Sizes
    tenant: str = DEFAULT_TENANT
    priority: Priority = Priority.NORMAL
    avoid: frozenset[str] = frozenset()
    """Engines that have failed this request. They get it again only if there is no other."""
    only: str | None = None
    """The engine that holds its state. No other gets it while that one takes requests."""
    adapter: str | None = None
    ttft_s: float | None = None
    tpot_s: float | None = None
    """Both from the caller's gateway. Each replaces that limit of the SLO."""

    length: int = field(init=False, default=0)
    """The paper's `b`, set on submission: the prompt tokens that no engine has cached."""
    price: float = field(init=False, default=0.0)
    """The paper's C_prefill(b), in seconds, counted from where the cached tokens end."""
    bulky: bool = field(init=False, default=False)
    """It needs much more room than its length says, so others in its queue need not wait for it."""
    deferred_at: float = field(init=False, default=inf)
    """When it first turned down an engine to wait for the one with its prefix."""
    admitted_before: float = field(init=False, default=0.0)
    """The work that its flow had been admitted when it came."""
    lane: Lane = field(init=False, default=ONLY_LANE)
    serial: int = field(init=False, default=0)
    """Set on submission. Breaks ties in the order of submission."""
    queue_index: int = field(init=False, default=0)
    """The queue that it joined, from 1 for the shortest. 0 under a baseline."""

    waits: dict[Wait, float] = field(init=False, default_factory=dict)
    """Seconds in the backlog, by cause. Complete once it has left."""
