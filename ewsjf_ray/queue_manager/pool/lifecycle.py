"""The task that each server has: it lets the server in, watches it, and lets it in again."""

import asyncio
import logging
from collections.abc import Coroutine, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import aiohttp

from ewsjf_ray.config import Settings
from ewsjf_ray.models import names_of
from ewsjf_ray.queue_manager.pool import health
from ewsjf_ray.queue_manager.pool.adapters import Adapters
from ewsjf_ray.queue_manager.pool.member import Member, ModelList, Source, State, Verdict
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.vllm_api.describe import describe
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Canary, Probe

logger = logging.getLogger("ray.serve")


class Lifecycle:
    session: aiohttp.ClientSession

    def __init__(self, settings: Settings, roster: Roster) -> None:
        self.settings = settings.engine
        self.adapters = Adapters(settings.state_dir, roster, self.spawn)
        self.stuck: set[Lease] = set()
        """For the dispatcher to call back from their engines."""
        self._roster = roster
        self._tasks: set[asyncio.Task[None]] = set()
        self._task_of: dict[Member, asyncio.Task[None]] = {}

    def add(self, name: str, url: str, headers: Mapping[str, str], group: str | None) -> Member:
        member = Member(name, Probe(self.session, url, headers), self._roster, group=group)
        self._roster.members.append(member)
        self._task_of[member] = self.spawn(self._keep(member))
        return member

    def forget(self, member: Member) -> None:
        """For one that is out of service."""
        self._task_of.pop(member).cancel()
        self._roster.members.remove(member)
        self._roster.changed()
        logger.info("Engine %s has left.", member.name)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def cancel_all(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            logger.error("A task of the engine pool failed.", exc_info=task.exception())

    async def _keep(self, member: Member) -> None:
        while True:
            with survived(f"The checks of engine {member.name}"):
                if member.is_held_out and not member.in_service:
                    member.judge(Source.HEALTH, None)
                elif not member.in_service and (objection := await self._let_in(member)):
                    member.judge(Source.HEALTH, objection)
                if member.in_service:
                    await self._watch(member)
            await health.pause(member, health.POLL_S)

    async def _watch(self, member: Member) -> None:
        check = health.HealthCheck(
            member,
            self._roster,
            self.settings.hang_timeout,
            why_wrong=self._why_wrong,
            recall=self._recall,
        )
        await check.run()

    async def _let_in(self, member: Member) -> Verdict | None:
        """Puts the server in service, or returns why not."""
        probe = member.probe
        if (status := await probe.health()) != 200:
            if probe.connect_error:
                return Verdict(State.DOWN, f"{health.DEAD}: {probe.connect_error}")
            cause = {None: "its health check gets no answer", 503: health.DEAD}.get(status)
            return Verdict(State.DOWN, cause or f"its health check answers {status}")
        if (await probe.reading()).asleep:
            return health.ASLEEP
        try:
            models = await probe.models()
            if wrong := self._why_wrong(member, models):
                return Verdict(State.WRONG, wrong)
            # One that comes back must show that it works, as its `/health` may lie.
            timeout_s = self.settings.hang_timeout
            if member.lives and await probe.canary(models[0]["id"], timeout_s) is Canary.FAILED:
                member.fault = health.FAILING
                return Verdict(State.DOWN, health.FAILING)
            engines = member.reported or await describe(probe, member.name, self.settings)
            models = await self.adapters.bring_up_to_date(member, models)
        except (*NO_ANSWER, ValueError) as error:
            return Verdict(State.DOWN, str(error) or "it does not answer")
        # Another server may have entered meanwhile, and settled which model is the right one.
        if wrong := self._why_wrong(member, models):
            return Verdict(State.WRONG, wrong)
        if not (member.in_service or member.is_held_out):
            member.enter(replace(engine, models=models) for engine in engines)
        return None

    def _why_wrong(self, member: Member, models: ModelList) -> str | None:
        return self._roster.why_wrong(member, models, names_of(self.settings)[0])

    def _recall(self, lease: Lease) -> None:
        self.stuck.add(lease)


@contextmanager
def survived(what: str) -> Iterator[None]:
    """For one turn of a loop that must outlast a bug, or an answer that no one foresaw."""
    try:
        yield
    except Exception:
        logger.exception("%s failed, and will be tried again.", what)
