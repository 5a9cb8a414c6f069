"""What a queue manager and one Engine replica tell each other, twice a second.

It is plain HTTP because a Serve handle cannot name a replica, and does not reach one that is
stopping, which is when the replica most needs to hear of its open requests.
"""

import time

from msgspec import Struct

from ewsjf_ray.protocol.engine import EngineInfo, Launch

HEARTBEAT_PATH = "/heartbeat"
HEARTBEAT_S = 0.5
MANAGER_GONE_AFTER_S = 30.0
"""Long enough for a successor to take over a replica that is draining."""


class Relaunch(Struct, frozen=True):
    """Asks a replica to restart its server another way. It obeys each id once."""

    id: str
    launch: Launch


class FailedLaunch(Struct, frozen=True):
    id: str
    launch: Launch
    cause: str


class Beat(Struct, omit_defaults=True):
    """From a manager. Replicas of release 4b05ce6 take only the first four fields."""

    manager: str
    released: bool
    """This manager has no request on the engine, and will send it none."""
    load: float
    """Always 0. Replicas of release 4b05ce6 require it."""
    fault: str | None = None
    """Asks for the replica to be replaced."""
    wanted_replicas: int | None = None
    """For its deployment. Serve's autoscaler hears only from replicas, so they pass this on."""
    relaunch: Relaunch | None = None


class Report(Struct):
    """A replica's answer. Those of release 4b05ce6 give only the first field."""

    stopping: bool
    engines: tuple[EngineInfo, ...] = ()
    """One for each data-parallel rank."""
    deployed: Launch | None = None
    """From the `args` that Serve started the replica with."""
    running: Launch | None = None
    """None while the server restarts."""
    last_relaunch: str | None = None
    """The id of the last one that has ended, well or not."""
    failure: FailedLaunch | None = None


class Managers:
    """A replica's view of the managers that use it. There are two while one replaces the other."""

    def __init__(self) -> None:
        self._heard: dict[str, tuple[float, Beat]] = {}

    def hear(self, beat: Beat) -> None:
        self._heard[beat.manager] = (time.monotonic(), beat)

    @property
    def wanted_replicas(self) -> int | None:
        counts = (beat.wanted_replicas for beat in self._recent() if not beat.released)
        return max((count for count in counts if count is not None), default=None)

    @property
    def released(self) -> bool:
        return all(beat.released for beat in self._recent())

    def _recent(self) -> list[Beat]:
        since = time.monotonic() - MANAGER_GONE_AFTER_S
        self._heard = {name: heard for name, heard in self._heard.items() if heard[0] > since}
        return [beat for _, beat in self._heard.values()]
