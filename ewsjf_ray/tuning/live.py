"""Live mode, the paper's: each trial runs on real traffic, and is scored by the monitor."""

import time
from dataclasses import dataclass
from typing import Any

from ewsjf_ray.config import TuningSettings
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.application import Application, TrialEnd
from ewsjf_ray.tuning.promotion import Window
from ewsjf_ray.tuning.regression import MIN_REQUESTS


@dataclass(frozen=True, slots=True)
class LiveTrials:
    application: Application
    live: Policy
    tuning: TuningSettings

    def evaluate(self, policy: Policy) -> dict[str, Any]:
        worst = -self.tuning.reward.user - self.tuning.reward.proliferation
        try:
            end = self._run(policy, self.tuning.trial_interval)
        except (SwapRefused, ConnectionError) as error:
            return {"reward": worst, "stop": str(error)}
        if not end.regression:
            return end.measured.terms(self.tuning.reward) | {"harm": ""}
        # Its backlog is left to drain, or it would be held against the next trial.
        time.sleep(self.tuning.trial_interval / 2)
        terms = end.measured.terms(self.tuning.reward)
        return terms | {"reward": worst, "harm": f"ended early: {end.regression}"}

    def windows(self, winner: Policy) -> list[Window]:
        """Runs live, winner, winner, live, so that a steady drift in load favours neither."""
        met = []
        for policy in (self.live, winner, winner, self.live):
            end = self._run(policy, self.tuning.trial_interval / 2)
            if end.regression:
                raise SwapRefused(f"in the winner's confirmation, {end.regression}")
            met.append(end.measured.experience)
        return [Window(met[0], met[1]), Window(met[3], met[2])]

    def base(self) -> int:
        """The version to swap from. Trials make versions too, so policies are compared instead."""
        seen = self.application.observe(1)
        if seen.hold or seen.policy != self.live:
            raise SwapRefused(seen.hold or "another policy was set during the round")
        return seen.version

    def _run(self, policy: Policy, seconds: float) -> TrialEnd:
        end = self.application.try_out(policy, self.base(), seconds)
        if end.requests < MIN_REQUESTS:
            raise SwapRefused(
                f"too little traffic: a trial saw {end.requests} requests, and needs {MIN_REQUESTS}"
            )
        return end
