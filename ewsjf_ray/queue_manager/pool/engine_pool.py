"""One model's engines, managed and external, as the rest of the manager sees them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.engine import EngineInfo, Launch, PoolState
from ewsjf_ray.protocol.heartbeat import HEARTBEAT_S
from ewsjf_ray.protocol.messages import ModelState
from ewsjf_ray.queue_manager.pool import health
from ewsjf_ray.queue_manager.pool.adapters import Answer
from ewsjf_ray.queue_manager.pool.external import Action, ExternalEngines
from ewsjf_ray.queue_manager.pool.lifecycle import Lifecycle, survived
from ewsjf_ray.queue_manager.pool.managed import ManagedEngines
from ewsjf_ray.queue_manager.pool.member import Member, State
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.vllm_api.probe import open_session, without_passwords

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle


class EnginePool:
    def __init__(
        self, settings: Settings, handles: "Mapping[str, DeploymentHandle]", roster: Roster
    ) -> None:
        self._roster = roster
        self._lifecycle = lifecycle = Lifecycle(settings, roster)
        self._external = ExternalEngines(settings.state_dir, lifecycle)
        self.managed = ManagedEngines(settings.engine, handles, roster, lifecycle)
        self.stuck = lifecycle.stuck
        self.configured = asyncio.Event()
        """Set once a Router has brought `user_config`. Until then, the settings may be stale."""
        self.batch_pressure = 0.0
        """The rate that stored batches need, over the rate that they get. 0 if there are none."""
        self._is_running = False
        self._is_retiring = False

    async def start(self) -> None:
        self._lifecycle.session = open_session()
        await self._lifecycle.adapters.file.load()
        await self._external.start()
        self.managed.start()
        self._lifecycle.spawn(self._steer())
        self._is_running = True

    def retire(self) -> None:
        """From here on a successor rolls and scales."""
        self._is_retiring = True
        self.managed.scaling.stop()

    async def stop(self) -> None:
        """Call it once every lease has ended or has a new manager: it lets draining engines go."""
        self.retire()
        await self._lifecycle.cancel_all()
        await asyncio.gather(*(replica.release() for replica in self.managed.replicas))
        await self._lifecycle.session.close()

    def reconfigure(self, settings: Settings) -> None:
        self._lifecycle.settings = settings.engine
        self.managed.reconfigure(settings.engine)
        if self._is_running:
            self._external.reconcile()

    async def _steer(self) -> None:
        told = self.state()
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            with survived("Rolling and scaling the engines"):
                knows_all = self.configured.is_set() and self._roster.knows_all_leases
                if knows_all and not self._is_retiring:
                    self.managed.step(self.batch_pressure)
                if self.state() != told:
                    told = self.state()
                    self._roster.changed()

    # What the Routers hear and tell

    def state(self) -> PoolState:
        groups, adapters = self.managed.rollout.groups, self._lifecycle.adapters
        return PoolState(
            expects_engine=self.managed.expects_engine,
            adapters_away=adapters.away,
            adapters_unloaded=frozenset(adapters.unloading),
            last_good={name: own.last_good for name, own in groups.items() if own.last_good},
        )

    def inherit(self, theirs: ModelState, *, is_ours: bool) -> None:
        """Takes over the engines that a Router last heard of, perhaps from another manager."""
        servers: dict[tuple[str, str], list[EngineInfo]] = defaultdict(list)
        for engine in theirs.engines:
            servers[engine.name, engine.server_url].append(engine)
        for engines in servers.values():
            if engines[0].control_url:
                self.managed.adopt(engines, is_ours=is_ours)
            elif not self._roster.knows_all_leases:
                self._external.adopt(engines)
        if is_ours and not self._roster.knows_all_leases:
            for name, own in self.managed.rollout.groups.items():
                own.last_good = own.last_good or theirs.pool.last_good.get(name)
            if theirs.pool.expects_engine and not self._roster.serving:
                self.managed.await_replica()

    def report_success(self, url: str) -> None:
        if member := self._roster.member_at(url):
            member.has_progressed = True

    def report_failure(self, url: str) -> None:
        """A broken connection or a 5xx, which may be the request's fault."""
        if member := self._roster.member_at(url):
            member.is_suspect = True
            member.wake.set()

    def report_full(self, url: str, retry_after: float | None = None) -> None:
        if member := self._roster.member_at(url):
            health.refused(member, retry_after)

    # What replicas and admins ask

    async def launches_to_try(self, group: str, deployed: Launch) -> list[Launch]:
        """For a replica that has its GPUs, and is about to start its server."""
        self.managed.scaling.start_has_begun(time.monotonic())
        await self.configured.wait()
        return self.managed.rollout.launches_to_try(group, deployed)

    async def change_adapter(self, path: str, body: dict[str, Any]) -> Answer:
        return await asyncio.shield(self._lifecycle.adapters.change(path, body))

    async def change_engines(self, action: Action, url: str) -> dict[str, Any]:
        await asyncio.shield(self._external.change(action, url))
        return self.listing()

    def listing(self) -> dict[str, Any]:
        """The body of `GET /ewsjf/engines`."""
        loads, engines = self._roster.scheduler.engines, []
        for member in self._roster.members:
            for engine in member.engines:
                in_flight = len(loads[engine.id].leases)
                engines.append(_described(member, engine) | {"in_flight": in_flight})
        engines += [entry | {"in_flight": 0} for entry in self._out_of_service()]
        return {
            "engines": engines,
            "urls": [without_passwords(url) for url in self._external.urls],
            "removed_urls": [without_passwords(url) for url in self._external.file.content.removed],
            "rollout": self.managed.rollout.status(self.managed.replicas),
        }

    def status(self, engine_loads: list[dict[str, Any]]) -> dict[str, Any]:
        """Its keys of a model's status. `engine_loads` are the scheduler's entries."""
        members = self._roster.members
        described = {e.id: _described(member, e) for member in members for e in member.engines}
        engines = [load | described[load["id"]] for load in engine_loads]
        files = (self._external.file, self._lifecycle.adapters.file)
        return {
            "engines": [each | {"draining": each["state"] == State.DRAINING} for each in engines],
            "engines_down": self._out_of_service(),
            "rollout": self.managed.rollout.status(self.managed.replicas),
            "autoscaling": self.managed.scaling.status(),
            "state_errors": [file.error for file in files if file.error],
        }

    def _out_of_service(self) -> list[dict[str, Any]]:
        entries = [_described(each, None) for each in self._roster.members if not each.in_service]
        absent = [("dns", url, cause) for url, cause in self._external.unresolved.items()]
        if self.managed.start_failure:
            absent.append(("replica", "", self.managed.start_failure))
        common = {"state": State.DOWN.value, "group": None}
        for name, url, cause in absent:
            entries.append({"id": name, "url": without_passwords(url), "cause": cause} | common)
        return entries


def _described(member: Member, engine: EngineInfo | None) -> dict[str, Any]:
    state, cause = member.verdict
    return {
        "id": engine.id if engine else member.name,
        "url": without_passwords(engine.url if engine else member.probe.url),
        "state": state.value,
        "cause": cause,
        "group": member.group or None,
    }
