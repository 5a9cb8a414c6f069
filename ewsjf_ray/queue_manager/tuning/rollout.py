"""A tuner's policy in rollout: a live trial, or a winner that is being watched.

This runs in the queue manager, so a tuner that dies cannot leave a bad policy in force.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from ewsjf_ray.learning.loop import Offload
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.reward import Measures
from ewsjf_ray.policies.versions import Policies, StaleVersion, SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.application import Observation, TrialEnd
from ewsjf_ray.tuning.regression import MIN_REQUESTS, Bias, HarmCheck, Period, judge

logger = logging.getLogger("ray.serve")

TUNER_SILENCE_S = 20.0
CHECKS = 10
"""How often a rollout is checked for harm, at most."""
LONGEST_CHECK_GAP_S = 30.0
REQUESTS_BEFORE = 1000


@dataclass(slots=True)
class RolloutState:
    version: int
    previous: Period
    trial: bool
    seconds: float
    arrivals_at_start: int
    heard_at: float
    checked_at: float
    checked_arrivals: int
    bias: Bias | None = None

    @property
    def ends_at(self) -> float:
        return self.previous.until + self.seconds


class PolicyRollout:
    def __init__(
        self,
        policies: Policies,
        monitor: Monitor,
        observe: Callable[[int], Observation],
        measure: Callable[[int], Measures],
        offload: Offload,
    ) -> None:
        """`observe` and `measure` look at the given number of latest requests."""
        self._policies = policies
        self._monitor = monitor
        self._observe = observe
        self._measure = measure
        self._offload = offload
        self._state: RolloutState | None = None
        self._last_trial: tuple[RolloutState, TrialEnd] | None = None
        self._last_trial_at = self._policy_since = -inf

    @property
    def on_trial(self) -> bool:
        return self._policies.current.source == "trial"

    @property
    def watching(self) -> bool:
        state = self._state
        return bool(state and not state.trial and state.version == self._policies.current.version)

    def policy_changed(self) -> None:
        self._policy_since = time.monotonic()

    async def begin(
        self, policy: Policy, note: str, base: int, seconds: float, *, trial: bool
    ) -> int:
        previous, since = self._policies.settled.policy, self._policy_since
        swapped = await self._policies.swap(policy, "trial" if trial else "tuner", note, base)
        self._open(swapped.version, previous, since, seconds, trial=trial)
        return swapped.version

    def resume(self, watch_s: float) -> None:
        """Goes on watching a winner after a restart, for the rest of its time."""
        current = self._policies.current
        left, previous = current.at + watch_s - time.time(), self._policies.before(current)
        if current.source == "tuner" and previous and left > 0:
            self._open(current.version, previous.policy, inf, min(left, watch_s), trial=False)

    def trial_end(self, version: int) -> TrialEnd | None:
        """How the trial went, or None while it runs. Asking is the tuner's sign of life."""
        if self._state and self._state.version == version:
            self._state.heard_at = time.monotonic()
            return None
        if self._last_trial and self._last_trial[0].version == version:
            return self._last_trial[1]
        raise SwapRefused("the trial was ended by a pin, another policy or a restart")

    async def enforce(self) -> None:
        """Ends a rollout whose time is up. It waits for no check, so no check can delay it."""
        state, now = self._state, time.monotonic()
        if state is None:
            return
        if state.version != self._policies.current.version:
            self._state = None
        elif state.trial and self._policies.pinned:
            await self._roll_back(state, "the policy was pinned")
        elif state.trial and now - state.heard_at > TUNER_SILENCE_S:
            await self._roll_back(state, "the tuner went silent")
        elif now >= state.ends_at:
            if state.trial:
                await self._end_trial(state, None)
            else:
                self._state = None

    async def check(self) -> None:
        """Looks for harm, if a check is due."""
        state, now, arrivals = self._state, time.monotonic(), self._monitor.arrivals
        if (
            state is None
            or now - state.checked_at < min(state.seconds / CHECKS, LONGEST_CHECK_GAP_S)
            or arrivals == state.checked_arrivals
            or arrivals - state.arrivals_at_start < MIN_REQUESTS
        ):
            return
        state.checked_at, state.checked_arrivals = now, arrivals
        seen = self._observe(arrivals - state.arrivals_at_start + REQUESTS_BEFORE)
        if len(seen.sample.rows) < arrivals - state.arrivals_at_start:
            return  # A replay that missed the start would miss the backlog that it left.
        verdict: HarmCheck = await self._offload(judge, seen, state.previous, state.bias)
        state.bias = verdict.bias
        if not verdict.regression or self._state is not state:
            return
        if state.trial:
            await self._end_trial(state, verdict.regression)
        elif self._policies.pinned:
            logger.warning("The pinned policy stays in force, although %s.", verdict.regression)
        else:
            await self._roll_back(state, verdict.regression)

    def _open(
        self, version: int, previous: Policy, since: float, seconds: float, *, trial: bool
    ) -> None:
        now, arrivals = time.monotonic(), self._monitor.arrivals
        self._state = RolloutState(
            version=version,
            previous=Period(previous, since, until=now),
            trial=trial,
            seconds=seconds,
            arrivals_at_start=arrivals,
            heard_at=now,
            checked_at=now,
            checked_arrivals=arrivals,
        )
        if self._last_trial and now - self._last_trial_at < 2 * self._last_trial[0].seconds:
            # Between trials, `previous` is in force too briefly to measure it anew.
            self._state.bias = self._last_trial[0].bias

    async def _end_trial(self, state: RolloutState, regression: str | None) -> None:
        requests = self._monitor.arrivals - state.arrivals_at_start
        self._last_trial = (state, TrialEnd(self._measure(requests), requests, regression))
        self._last_trial_at = time.monotonic()
        await self._roll_back(state, regression or "the trial is over")

    async def _roll_back(self, state: RolloutState, why: str) -> None:
        with suppress(StaleVersion):  # Someone else's policy is in force already.
            await self._policies.rollback(why, state.version, must_store=False)
        if self._state is state:
            self._state = None
