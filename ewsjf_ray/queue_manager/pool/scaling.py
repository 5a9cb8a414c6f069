"""Runs one model's autoscaler, and shares its decision out among the groups of replicas."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from math import ceil, inf
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.autoscaler import Autoscaler
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.vllm_api.flags import count

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

NO_GPU_AFTER_S = 15.0
"""A replica that has not begun to start by then is taken to be waiting for GPUs."""

logger = logging.getLogger("ray.serve")


class Scaling:
    def __init__(
        self,
        groups: Mapping[str, EngineSettings],
        handles: "Mapping[str, DeploymentHandle]",
        roster: Roster,
    ) -> None:
        self.wanted: dict[str, int] = {}
        """Replicas, for each group that scales."""
        self.neighbours: Sequence[Scaling] = ()
        """Those of the application's other models."""
        self._groups = {name: own for name, own in groups.items() if own.autoscaling}
        self._bounds = {name: own.autoscaling for name, own in groups.items() if own.autoscaling}
        self._handles = handles
        self._roster = roster
        self._autoscaler: Autoscaler | None = None
        self._wake_calls: dict[str, asyncio.Task[None]] = {}
        self._startup_timeout = max((own.startup_timeout for own in groups.values()), default=0)
        self._starting_until = -inf
        self._without_replica_since = inf

    @property
    def starts_on_demand(self) -> bool:
        return any(bounds.min_replicas == 0 for bounds in self._bounds.values())

    def is_starting(self, now: float) -> bool:
        return now < self._starting_until

    def start_has_begun(self, now: float) -> None:
        self._starting_until = now + self._startup_timeout

    def start_has_ended(self) -> None:
        self._starting_until = -inf
        self._without_replica_since = inf

    def lacks_gpus(self, now: float) -> bool:
        """Whether calls wait for this model's first replica, and that cannot begin to start."""
        return now > self._without_replica_since + NO_GPU_AFTER_S and not self.is_starting(now)

    def step(self, now: float, batch_pressure: float) -> None:
        if not self._bounds:
            return
        roster, scheduler = self._roster, self._roster.scheduler
        present = [m for m in roster.members if m.group in self._groups or m.is_serving]
        if self._autoscaler is None:
            # A new manager carries on from the engines that it finds.
            engines = sum(self._engines_in(member.group) for member in present)
            self._autoscaler = Autoscaler(next(iter(self._bounds.values())), engines, now)
        if any(neighbour.lacks_gpus(now) for neighbour in self.neighbours):
            self._autoscaler.give_up_spare_engines()
        self._share_out(self._autoscaler.decide(scheduler, now, batch_pressure))

        if present or not (scheduler.waiting or batch_pressure):
            self._without_replica_since = inf
        else:
            self._without_replica_since = min(self._without_replica_since, now)
        for name, wanted in self.wanted.items():
            self._wake(name, bool(wanted) and not any(m.group == name for m in roster.members))

    def status(self) -> dict[str, Any] | None:
        if not self._autoscaler:
            return None
        ready = sum(m.is_serving and m.group in self._groups for m in self._roster.members)
        wanted = sum(self.wanted.values())
        return {"wanted": wanted, "ready": ready, "reason": self._autoscaler.reason}

    def stop(self) -> None:
        for name in self._groups:
            self._wake(name, is_needed=False)

    def _share_out(self, engines: int) -> None:
        """What fixed and external engines do not cover goes to the groups in their order."""
        left = engines - sum(
            len(member.engines)
            for member in self._roster.members
            if member.is_serving and member.group not in self._groups
        )
        left -= sum(b.min_replicas * self._engines_in(name) for name, b in self._bounds.items())
        for name, bounds in self._bounds.items():
            room = (bounds.max_replicas or bounds.min_replicas) - bounds.min_replicas
            extra = min(max(ceil(left / self._engines_in(name)), 0), room)
            left -= extra * self._engines_in(name)
            if self.wanted.get(name) not in (None, bounds.min_replicas + extra):
                logger.info("Scaling to %d replicas.", bounds.min_replicas + extra)
            self.wanted[name] = bounds.min_replicas + extra

    def _engines_in(self, group: str | None) -> int:
        """In one of its replicas."""
        flags = self._groups[group].vllm_args if group is not None and group in self._groups else {}
        return count(flags, "data-parallel-size") or 1

    def _wake(self, group: str, is_needed: bool) -> None:
        """With no replica to pass our decision on, a call that waits at the handle starts one."""
        call = self._wake_calls.get(group)
        if is_needed and (call is None or call.done()):
            self._wake_calls[group] = asyncio.create_task(_call_a_replica(self._handles[group]))
        elif call and not is_needed:
            self._wake_calls.pop(group).cancel()


async def _call_a_replica(handle: "DeploymentHandle") -> None:
    response = handle.describe.remote()
    try:
        await response
    except asyncio.CancelledError:
        response.cancel()
        raise
    except Exception as error:
        logger.debug("No replica has started: %r", error)
