"""What the scheduler knows of a request: sizes and times, never text."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from math import inf
from typing import Literal

from ewsjf_ray.scheduling.sizes import Sizes

DEFAULT_TENANT = "default"
PriorityName = Literal["interactive", "normal", "batch"]


class Priority(IntEnum):
    """A class is offered first, and while it lacks room the classes after it get none."""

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

    # The scheduler sets the rest.
    length: int = field(init=False, default=0)
    """The paper's `b`: the prompt tokens that no engine has computed, or is computing."""
    price: float = field(init=False, default=0.0)
    """The paper's C_prefill(b): the seconds that an idle engine takes for those."""
    ttft_limit: float = field(init=False, default=inf)
    tpot_limit: float = field(init=False, default=inf)
    """Its objective, in seconds."""
    has_deadline: bool = field(init=False, default=False)
    """Whether an SLO or a gateway gave `ttft_limit`. The default objective is only a scale for its
    wait: it cannot be missed, so the request never steps back."""
    wants_prefix_since: float = field(init=False, default=inf)
    """When it first turned down an engine, to wait for the one with its prefix."""
    serial: int = field(init=False, default=0)
    """Breaks ties in the order of submission."""
    queue_index: int = field(init=False, default=0)
    """The queue that it joined, from 1 for the shortest. 0 under a baseline."""

    waits: dict[Wait, float] = field(init=False, default_factory=dict)
    """Seconds in the backlog, by cause. Complete once it has left."""
    waiting_for: Wait = field(init=False, default=Wait.TURN)
    waiting_since: float = field(init=False, default=0.0)

    @property
    def deadline(self) -> float:
        return self.arrived_at + self.ttft_limit

    def waits_for(self, cause: Wait, now: float) -> None:
        """Books the time so far under the last cause, and starts counting for this one."""
        if now > self.waiting_since:
            so_far = self.waits.get(self.waiting_for, 0.0)
            self.waits[self.waiting_for] = so_far + now - self.waiting_since
        self.waiting_for, self.waiting_since = cause, now
