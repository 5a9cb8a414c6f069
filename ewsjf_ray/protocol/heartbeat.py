"""The line between a queue manager and one Engine replica.

It is plain HTTP because a Serve handle cannot name a replica, and does not reach one that is
stopping, which is when the replica most needs to hear of its open requests.
"""

import time
from dataclasses import dataclass

from ewsjf_ray.scheduling.scheduler import Scheduler

HEARTBEAT_PATH = "/heartbeat"
HEARTBEAT_S = 0.5
MANAGER_GONE_AFTER_S = 30.0
"""Long enough for a successor to take over a replica that is draining."""


@dataclass(frozen=True, slots=True)
class Heartbeat:
    manager: str
    load: float
    """1 is a full engine; a backlog takes it up to 2."""
    released: bool
    """This manager has no request on the engine, and will send it none."""
    fault: str | None = None
    """Asks for the replica to be replaced."""


def engine_load(scheduler: Scheduler, engine_id: str, now: float) -> float:
    if scheduler.waiting:
        return 1 + min(scheduler.waiting / max(scheduler.in_flight, 1), 1)
    engine = scheduler.engines.get(engine_id)
    if engine is None:
        return 0.0
    # A prefill takes all the compute while it lasts; averaged, that is the share of time it takes.
    kv = engine.kv_used(now) / engine.kv_capacity
    sequences = engine.sequences / engine.capacity.max_num_seqs
    return min(max(kv, sequences, bool(engine.prefill_tokens)), 1.0)


class Managers:
    """A replica's view of the managers that use it. There are two while one replaces the other."""

    def __init__(self) -> None:
        self._heard: dict[str, tuple[float, Heartbeat]] = {}

    def hear(self, beat: Heartbeat) -> None:
        self._heard[beat.manager] = (time.monotonic(), beat)

    @property
    def load(self) -> float | None:
        return max((beat.load for beat in self._recent() if not beat.released), default=None)

    @property
    def released(self) -> bool:
        return all(beat.released for beat in self._recent())

    def _recent(self) -> list[Heartbeat]:
        since = time.monotonic() - MANAGER_GONE_AFTER_S
        self._heard = {name: heard for name, heard in self._heard.items() if heard[0] > since}
        return [beat for _, beat in self._heard.values()]
