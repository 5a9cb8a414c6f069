"""The engines that Serve runs for one model: finds their replicas, rolls them and scales them."""

import asyncio
import logging
import time
import uuid
from collections.abc import Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.launch import launch_of
from ewsjf_ray.engines.layout import groups_of, relaunched
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.heartbeat import HEARTBEAT_S
from ewsjf_ray.queue_manager.pool import health
from ewsjf_ray.queue_manager.pool.discovery import discover
from ewsjf_ray.queue_manager.pool.external import REMOVED
from ewsjf_ray.queue_manager.pool.lifecycle import Lifecycle, survived
from ewsjf_ray.queue_manager.pool.member import Source
from ewsjf_ray.queue_manager.pool.replica import UNHEARD, Replica
from ewsjf_ray.queue_manager.pool.rollout import Rollout
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.queue_manager.pool.scaling import Scaling

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

FAILED_START_S = 120.0
"""After a replica has failed to start, calls that find no engine are refused for this long."""
FORGOTTEN_KEPT = 1000

logger = logging.getLogger("ray.serve")


class ManagedEngines:
    def __init__(
        self,
        settings: EngineSettings,
        handles: "Mapping[str, DeploymentHandle]",
        roster: Roster,
        lifecycle: Lifecycle,
    ) -> None:
        """`handles` has the Engine deployment of each group."""
        self._deployed = {name: own for name, own in groups_of(settings).items() if name in handles}
        self.rollout = Rollout({name: launch_of(own) for name, own in self._deployed.items()})
        self.scaling = Scaling(self._deployed, handles, roster)
        self.start_failure: str | None = None
        self._handles = handles
        self._roster = roster
        self._lifecycle = lifecycle
        self._startup_timeout = settings.startup_timeout
        self._manager_id = uuid.uuid4().hex
        self._replicas: dict[str, Replica] = {}
        self._forgotten: dict[str, None] = {}
        """The latest that were stopped. Serve and the Routers may still name them for a moment."""
        self._discovered: set[str] = set()
        self._awaited_until = -inf
        """Until then, a replica is due to take the place of the last one, which Serve stopped."""
        self._failed_at = -inf

    @property
    def replicas(self) -> list[Replica]:
        return list(self._replicas.values())

    @property
    def expects_engine(self) -> bool:
        """Whether a call that finds no engine should wait for one."""
        now = time.monotonic()
        if now < self._failed_at + FAILED_START_S:
            return False
        is_restarting = any(replica.is_restarting for replica in self.replicas)
        is_coming = self.rollout.is_under_way or is_restarting or now < self._awaited_until
        return is_coming or self.scaling.starts_on_demand

    def start(self) -> None:
        for group, handle in self._handles.items():
            self._lifecycle.spawn(self._discover(group, handle))

    def reconfigure(self, settings: EngineSettings) -> None:
        try:
            wanted = groups_of(settings)
            self.rollout.want({g: relaunched(own, wanted[g]) for g, own in self._deployed.items()})
        except ValueError as error:
            if self.rollout.refusal != str(error):
                logger.error("The new engine settings are ignored. %s", error)
            self.rollout.refusal = str(error)

    def adopt(self, engines: Sequence[EngineInfo], *, is_ours: bool) -> None:
        """Puts a replica that a Router is using in service at once, unless we know better."""
        first = engines[0]
        if first.name in self._forgotten or self._roster.member_at(first.url):
            return
        member = (self._replicas.get(first.name) or self._add(first, first.group)).member
        if member.lives or member.verdict_of(Source.HEALTH):
            return
        if member.verdict_of(Source.REPLICA) == UNHEARD:
            member.judge(Source.REPLICA, None)
        member.enter(engines)
        if not is_ours:
            member.judge(Source.OPERATOR, REMOVED)

    def await_replica(self) -> None:
        if self._handles:
            self._awaited_until = time.monotonic() + self._startup_timeout

    def start_failed(self, cause: str) -> None:
        self.start_failure = cause.partition("\n")[0]
        self._failed_at, self._awaited_until = time.monotonic(), -inf
        self.scaling.start_has_ended()

    def step(self, batch_pressure: float) -> None:
        """Call about twice a second, on a manager that knows its settings and all leases."""
        now = time.monotonic()
        self.rollout.step(self.replicas, may_begin=not self.scaling.is_starting(now))
        if self._discovered == self._handles.keys():
            self.scaling.step(now, batch_pressure)

    def _add(self, engine: EngineInfo, group: str) -> Replica:
        assert engine.control_url
        member = self._lifecycle.add(engine.name, engine.server_url, engine.server_headers, group)
        member.judge(Source.REPLICA, UNHEARD)
        replica = Replica(member, engine.control_url, self._manager_id, self._lifecycle.session)
        replica.is_listed = group in self._handles
        self._replicas[member.name] = replica
        self._lifecycle.spawn(self._beat_until_gone(replica))
        return replica

    async def _discover(self, group: str, handle: "DeploymentHandle") -> None:
        while True:
            with survived("The discovery of engines"):
                known = {n: r for n, r in self._replicas.items() if r.member.group == group}
                found, is_all = await discover(handle, len(known))
                for name, replica in known.items():
                    replica.is_listed = name in found or (replica.is_listed and not is_all)
                for name in found.keys() - self._replicas.keys() - self._forgotten.keys():
                    self._add(found[name], group)
                    self._replica_has_started()
                self._discovered.add(group)
            await asyncio.sleep(health.POLL_S)

    def _replica_has_started(self) -> None:
        self.start_failure, self._failed_at = None, -inf
        self.scaling.start_has_ended()
        # It still has to pass its checks.
        self._awaited_until = min(self._awaited_until, time.monotonic() + 10 * health.POLL_S)

    async def _beat_until_gone(self, replica: Replica) -> None:
        member = replica.member
        while True:
            with survived(f"The heartbeat of engine {member.name}"):
                was_stopping = replica.report.stopping
                is_there = await replica.beat(self.scaling.wanted.get(member.group or ""))
                if replica.report.stopping and not was_stopping and not member.fault:
                    self._await_successor()
                if not is_there:
                    break
                member.leave_if_due()
            await asyncio.sleep(HEARTBEAT_S)
        del self._replicas[member.name]
        self._lifecycle.forget(member)
        if replica.report.stopping:
            self._forgotten[member.name] = None
        if len(self._forgotten) > FORGOTTEN_KEPT:
            del self._forgotten[next(iter(self._forgotten))]

    def _await_successor(self) -> None:
        """With every GPU in use, an upgrade stops a replica before it starts the next."""
        if not any(member.is_serving for member in self._roster.members):
            self.await_replica()
