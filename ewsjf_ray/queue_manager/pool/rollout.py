"""Takes new vLLM settings to a model's replicas one at a time, and back if they fail to start."""

import logging
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.protocol.engine import Launch
from ewsjf_ray.protocol.heartbeat import Relaunch
from ewsjf_ray.queue_manager.pool.member import State
from ewsjf_ray.queue_manager.pool.replica import Replica

logger = logging.getLogger("ray.serve")


@dataclass
class Launches:
    """Of one group of replicas."""

    deployed: Launch
    """From `args`."""
    wanted: Launch
    """With `user_config` laid over them."""
    last_good: Launch | None = None
    """The last that ran on all of its replicas."""
    failed: list[tuple[Launch, str]] = field(default_factory=list)
    """Since `wanted` last changed, each with its cause."""

    @property
    def target(self) -> Launch | None:
        failed = [launch for launch, _ in self.failed]
        choices = (self.wanted, self.last_good)
        return next((launch for launch in choices if launch not in failed), None)


class Rollout:
    """It does no I/O: it reads the replicas' reports, and gives orders that heartbeats carry."""

    def __init__(self, deployed: Mapping[str, Launch]) -> None:
        self.groups = {name: Launches(launch, launch) for name, launch in deployed.items()}
        self.refusal: str | None = None
        """Why the last change of the settings was not even tried."""
        self._rolling: Replica | None = None
        self._failures_heard: set[str] = set()

    @property
    def is_under_way(self) -> bool:
        return self._rolling is not None

    def want(self, launches: Mapping[str, Launch]) -> None:
        self.refusal = None
        for name, launch in launches.items():
            if (group := self.groups[name]).wanted != launch:
                group.wanted, group.failed = launch, []

    def launches_to_try(self, name: str, deployed: Launch) -> list[Launch]:
        """For a replica that is starting. In an upgrade, its `args` are not ours."""
        group = self.groups[name]
        first = (group.target or group.wanted) if deployed == group.deployed else deployed
        good = group.last_good
        fits = good and (good.backend, good.gpus) == (deployed.backend, deployed.gpus)
        return [first, good] if good and fits and good != first else [first]

    def step(self, replicas: Sequence[Replica], *, may_begin: bool) -> None:
        for name, group in self.groups.items():
            self._learn(group, [each for each in replicas if each.member.group == name])
        if rolling := self._rolling:
            self._follow(rolling, replicas)
        is_all_settled = not any(each.report.stopping or each.is_restarting for each in replicas)
        if self._rolling or not (may_begin and is_all_settled):
            return
        if outdated := [each for each in replicas if self._target_of(each)]:
            # One that serves nothing costs no capacity, and one with few requests drains soon.
            chosen = min(outdated, key=lambda r: (r.member.is_serving, len(r.member.leases)))
            self._rolling = chosen
            self._order(chosen)

    def status(self, replicas: Sequence[Replica]) -> dict[str, Any] | None:
        """None when every replica runs what the settings say."""
        causes = [cause for group in self.groups.values() for _, cause in group.failed]
        own = [(each, self.groups.get(each.member.group or "")) for each in replicas]
        updated = sum(bool(group and each.report.running == group.wanted) for each, group in own)
        if self.refusal or causes:
            state, cause = ("refused", self.refusal) if self.refusal else ("rolled_back", causes[0])
        elif self._rolling or any(map(self._target_of, replicas)):
            state, cause = "rolling", None
        else:
            return None
        return {"state": state, "updated": updated, "total": len(replicas), "cause": cause}

    def _learn(self, group: Launches, replicas: Sequence[Replica]) -> None:
        for replica in replicas:
            failure = replica.report.failure
            if failure and failure.id not in self._failures_heard:
                self._failures_heard.add(failure.id)
                if failure.launch == group.target:
                    group.failed.append((failure.launch, failure.cause))
                    logger.error("New engine settings are rolled back. %s", failure.cause)
        running = [replica.report.running for replica in replicas]
        if running and not group.failed and all(launch == group.wanted for launch in running):
            group.last_good = group.wanted
        elif group.last_good is None:
            others = (launch for launch in running if launch and launch != group.wanted)
            group.last_good = next(others, None)

    def _follow(self, rolling: Replica, replicas: Sequence[Replica]) -> None:
        """Its turn ends when it serves again, so that no two are ever out together."""
        if rolling not in replicas or rolling.report.stopping:
            self._rolling = None
        elif rolling.relaunch:
            # The settings may change again while it drains.
            if rolling.member.in_service and rolling.relaunch.launch != self._target_of(rolling):
                self._order(rolling)
        elif rolling.member.is_serving or rolling.member.verdict.state is State.ASLEEP:
            self._rolling = None

    def _order(self, replica: Replica) -> None:
        target = self._target_of(replica)
        replica.order(Relaunch(uuid.uuid4().hex, target) if target else None)

    def _target_of(self, replica: Replica) -> Launch | None:
        """What it should restart with, if anything. One with other `args` is Serve's to replace."""
        group, report = self.groups.get(replica.member.group or ""), replica.report
        if not group or report.deployed != group.deployed or report.running in (None, group.target):
            return None
        return group.target
