"""Runs one model's learning loop and policy rollouts, and reports them in the status."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.learning.loop import StrategicLoop
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.reward import Measures, Yardstick, measure
from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.policies.store import PolicyStore
from ewsjf_ray.policies.versions import Policies
from ewsjf_ray.queue_manager.offload import offload
from ewsjf_ray.queue_manager.tuning.jobs import Jobs
from ewsjf_ray.queue_manager.tuning.periodic import PeriodicRounds
from ewsjf_ray.queue_manager.tuning.rollout import PolicyRollout
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.profiles import load_profile
from ewsjf_ray.tuning.application import Observation, ObservedEngine
from ewsjf_ray.tuning.decision import Decision, FlagAdvice, StepFlags

logger = logging.getLogger("ray.serve")

STEP_S = 0.25
RETRY_S = 5.0
VERSIONS_IN_STATUS = 10


class PolicyController:
    def __init__(self, settings: Settings, scheduler: Scheduler, jobs: Jobs | None) -> None:
        """Without `jobs` there is no periodic job. `settings` may be replaced later."""
        self.settings = settings
        self.on_change: Callable[[], object] = lambda: None
        self.monitor = Monitor(settings.learning.history)
        try:
            store = PolicyStore(settings.state_dir)
        except (ValueError, ImportError) as error:
            raise ValueError(f"Invalid ewsjf settings: state_dir: {error}") from None
        self.policies = Policies(store, settings.scheduler.initial, self._apply)
        self.rollout = PolicyRollout(
            self.policies, self.monitor, self.observe, self._measure, offload
        )
        self._rounds = PeriodicRounds(jobs)
        self._scheduler = scheduler
        self._profile = load_profile(settings.engine.profile)
        self._loop = StrategicLoop(scheduler, self.monitor, offload)
        self._flag_advice: FlagAdvice | None = None
        self._terms: dict[str, float] | None = None
        self._measured_arrivals, self._measured_at = 0, 0.0

    @property
    def policy_version(self) -> int:
        return self.policies.current.version

    async def start(self) -> None:
        try:
            await self.policies.load()
        except OSError as error:
            raise ValueError(f"Invalid ewsjf settings: state_dir: {error}") from None
        await self._follow_settings()
        self.rollout.resume(self.settings.tuning.watch)

    async def run(self) -> None:
        """Until cancelled. Each duty keeps its own pace, so a slow one holds up no other."""
        duties = (self._learn, self.rollout.enforce, self.rollout.check, self._tune)
        await asyncio.gather(*map(_repeat, (*duties, self._follow_settings)))

    def inherit(self, spans: list[Span], now: float) -> None:
        self._loop.inherit(spans, self.settings.learning, now)

    def status(self) -> dict[str, Any]:
        history = self.policies.history()[:VERSIONS_IN_STATUS]
        return {
            "policy_version": self.policy_version,
            "prefill_cost": self._scheduler.times.as_prefill_cost(),
            "tuning": {
                "pinned": self.policies.pinned,
                "watching": self.rollout.watching,
                "on_trial": self.rollout.on_trial,
                "reward": self._terms["reward"] if self._terms else None,
                "reward_terms": self._terms,
                "last_round": self._rounds.last_round,
                "flag_advice": self._advice_in_status(),
                "history": [
                    version.model_dump(include={"version", "at", "source", "note"})
                    for version in history
                ],
            },
        }

    def observe(self, requests: int) -> Observation:
        return Observation(
            settings=self.settings,
            sample=self.monitor.sample(requests, time.monotonic(), self.settings.slo),
            engines=self._engines(),
            profile=self._profile,
            policy=self.policies.settled.policy,
            version=self.policy_version,
            hold=self._hold(),
            spans=self._scheduler.spans,
        )

    def round_ended(self, decision: Decision) -> None:
        self._rounds.ended(decision)
        self._flag_advice = decision.flag_advice

    def _engines(self) -> list[ObservedEngine]:
        return [
            ObservedEngine(engine.capacity, engine.times)
            for engine in self._scheduler.engines.values()
            if not engine.draining
        ]

    def _advice_in_status(self) -> dict[str, Any] | None:
        advice = self._flag_advice
        in_use = {StepFlags.of(engine.capacity) for engine in self._engines()}
        return advice.as_json() if advice and advice.compared_with == in_use else None

    def _hold(self) -> str | None:
        if (ordering := self.settings.scheduler.policy) != "ewsjf":
            return f"scheduler.policy is {ordering}, which has nothing to tune"
        if self.policies.pinned:
            return "the policy is pinned"
        if self.rollout.watching:
            return f"version {self.policy_version} is still being watched"
        return "a live trial is running" if self.rollout.on_trial else None

    def _apply(self, policy: Policy) -> None:
        if policy != self._scheduler.policy:
            self.rollout.policy_changed()
        self._scheduler.set_policy(policy)
        self.on_change()

    def _measure(self, requests: int) -> Measures:
        sample = Sample(self.monitor.latest(requests), time.monotonic(), self.settings.slo)
        spans, prompts = self._scheduler.spans, sample.rows["prompt_tokens"]
        yardstick = Yardstick.of(self._scheduler.times, self.settings.slo, spans, prompts)
        return measure(yardstick.experience(sample.timings()), spans, sample.rows["length"])

    async def _learn(self) -> None:
        learning, now = self.settings.learning, time.monotonic()
        self.monitor.resize(learning.history)
        arrivals = self.monitor.arrivals
        if arrivals > self._measured_arrivals and now >= self._measured_at + learning.adjust_every:
            self._measured_arrivals, self._measured_at = arrivals, now
            self._terms = self._measure(learning.window).terms(self.settings.tuning.reward)
        if await self._loop.step(learning, time.monotonic):
            self.on_change()

    async def _tune(self) -> None:
        await self._rounds.step(self.settings, self.monitor.arrivals, self._hold())

    async def _follow_settings(self) -> None:
        """`scheduler.initial` holds until a policy is tuned or set, and so do changes to it."""
        current, initial = self.policies.current, self.settings.scheduler.initial
        if current.source == "settings" and current.policy != initial:
            await self.policies.swap(initial, "settings", "scheduler.initial", current.version)


async def _repeat(duty: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await duty()
        except Exception:
            logger.exception("The strategic loop failed in %s, and goes on.", duty.__name__)
            await asyncio.sleep(RETRY_S)
        await asyncio.sleep(STEP_S)
