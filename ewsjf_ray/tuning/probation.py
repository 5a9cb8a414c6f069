"""A tuner's policy on probation: a live trial, or a winner that is being watched.

This runs in the Router, so a tuner that dies cannot leave a bad policy in force.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from ewsjf_ray.learning.loop import Offload
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.policies import Policies, StaleVersion, SwapRefused
from ewsjf_ray.learning.reward import Measures
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.harm import MIN_REQUESTS, Bias, Reign, Verdict, judge
from ewsjf_ray.tuning.observation import Observation, TrialEnd

logger = logging.getLogger("ray.serve")

TUNER_SILENCE_S = 20.0
CHECKS = 10
"""How often a probation is checked for harm, at most."""
LONGEST_CHECK_GAP_S = 30.0
REQUESTS_BEFORE = 1000


@dataclass(slots=True)
class Term:
    version: int
    previous: Reign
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


class Probation:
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
        self._term: Term | None = None
        self._last_trial: tuple[Term, TrialEnd] | None = None
        self._last_trial_at = self._policy_since = -inf

    @property
    def on_trial(self) -> bool:
        return self._policies.current.source == "trial"

    @property
    def watching(self) -> bool:
        term = self._term
        return bool(term and not term.trial and term.version == self._policies.current.version)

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
        """After a restart, a winner is watched for the rest of its time."""
        current = self._policies.current
        left, previous = current.at + watch_s - time.time(), self._policies.before(current)
        if current.source == "tuner" and previous and left > 0:
            self._open(current.version, previous.policy, inf, min(left, watch_s), trial=False)

    def trial_end(self, version: int) -> TrialEnd | None:
        """None while the trial runs. Asking is the tuner's sign of life."""
        if self._term and self._term.version == version:
            self._term.heard_at = time.monotonic()
            return None
        if self._last_trial and self._last_trial[0].version == version:
            return self._last_trial[1]
        raise SwapRefused("the trial was ended by a pin, another policy or a restart")

    async def enforce(self) -> None:
        """Ends a probation whose time is up. It waits for no check, so no check can delay it."""
        term, now = self._term, time.monotonic()
        if term is None:
            return
        if term.version != self._policies.current.version:
            self._term = None
        elif term.trial and self._policies.pinned:
            await self._roll_back(term, "the policy was pinned")
        elif term.trial and now - term.heard_at > TUNER_SILENCE_S:
            await self._roll_back(term, "the tuner went silent")
        elif now >= term.ends_at:
            if term.trial:
                await self._end_trial(term, None)
            else:
                self._term = None

    async def check(self) -> None:
        """Looks for harm, if a check is due."""
        term, now, arrivals = self._term, time.monotonic(), self._monitor.arrivals
        if (
            term is None
            or now - term.checked_at < min(term.seconds / CHECKS, LONGEST_CHECK_GAP_S)
            or arrivals == term.checked_arrivals
            or arrivals - term.arrivals_at_start < MIN_REQUESTS
        ):
            return
        term.checked_at, term.checked_arrivals = now, arrivals
        seen = self._observe(arrivals - term.arrivals_at_start + REQUESTS_BEFORE)
        if len(seen.sample.rows) < arrivals - term.arrivals_at_start:
            return  # A replay that missed the start would miss the backlog that it left.
        verdict: Verdict = await self._offload(judge, seen, term.previous, term.bias)
        term.bias = verdict.bias
        if not verdict.harm or self._term is not term:
            return
        if term.trial:
            await self._end_trial(term, verdict.harm)
        elif self._policies.pinned:
            logger.warning("The pinned policy stays in force, although %s.", verdict.harm)
        else:
            await self._roll_back(term, verdict.harm)

    def _open(
        self, version: int, previous: Policy, since: float, seconds: float, *, trial: bool
    ) -> None:
        now, arrivals = time.monotonic(), self._monitor.arrivals
        reign = Reign(previous, since, now)
        self._term = Term(version, reign, trial, seconds, arrivals, now, now, arrivals)
        if self._last_trial and now - self._last_trial_at < 2 * self._last_trial[0].seconds:
            # Between trials, `previous` is in force too briefly to measure it anew.
            self._term.bias = self._last_trial[0].bias

    async def _end_trial(self, term: Term, harm: str | None) -> None:
        requests = self._monitor.arrivals - term.arrivals_at_start
        self._last_trial = (term, TrialEnd(self._measure(requests), requests, harm))
        self._last_trial_at = time.monotonic()
        await self._roll_back(term, harm or "the trial is over")

    async def _roll_back(self, term: Term, why: str) -> None:
        with suppress(StaleVersion):  # Someone else's policy is in force already.
            await self._policies.rollback(why, term.version, must_store=False)
        if self._term is term:
            self._term = None
