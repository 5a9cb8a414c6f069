"""What a simulated run is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile

BalancerName = Literal["least_loaded", "lmetric", "sticky", "session_gate"]


@dataclass(frozen=True, slots=True)
class Setup:
    profile: Profile
    engines: int = 4
    flags: Flags = field(default_factory=Flags)
    ordering: str | None = "ewsjf"
    """None puts `balancer` in the place of our scheduler."""
    policy: Policy = field(default_factory=Policy)
    guard: Guard | None = field(default_factory=Guard)
    partition: Callable[[ArrayLike, Partitioning], list[Span]] | None = None
    """In the place of Refine-and-Prune."""
    relay_delay_s: float = 0.002
    """Each way between the Router and an engine. A balancer does not pay it."""
    streamed: bool = True
    balancer: BalancerName = "least_loaded"
    slo: Slo = field(default_factory=Slo)
    tenant_weights: Mapping[str, float] = field(default_factory=dict)
    fleet: tuple[tuple[Profile, Flags], ...] = ()
    """Unequal engines, in the place of `engines` times `profile` and `flags`."""
    prior_error: float = 1.0
    """The scheduler's first idea of each engine's step times, over the true ones."""
    learns_times: bool = False
    """Whether it then refits them, as it does in production."""
    client_timeout_s: float | None = None
    """A client that has no first token after this long hangs up, and sends its call again."""
    open_batch_calls: int | None = None
    """A balancer's cap on batch work, for each engine."""

    @property
    def each_engine(self) -> tuple[tuple[Profile, Flags], ...]:
        return self.fleet or ((self.profile, self.flags),) * self.engines


@dataclass(frozen=True, slots=True)
class Result:
    timings: Timings
    """Row for row with the trace, unless that has a warm-up or an end."""
    rows: NDArray[np.intp]
    """The requests that the timings are of."""
    lengths: list[int]
    """What the scheduler ordered by: each prompt's uncached tokens. Empty for a balancer."""
    spans: list[Span]
    monitor: Monitor | None = None
