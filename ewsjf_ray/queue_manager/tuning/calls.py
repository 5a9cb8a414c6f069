"""What a tuning job calls through a Serve handle. No HTTP route leads here."""

import asyncio

from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.queue_manager.tuning.controller import PolicyController
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.observation import Observation, TrialEnd


class TunerCalls:
    """A refusal is returned, not raised: Serve would log and count it as a failed request."""

    def __init__(self, controller: PolicyController) -> None:
        self.controller = controller

    async def tuner_observe(self, requests: int | None = None) -> Observation:
        return self.controller.observe(requests or self.controller.settings.tuning.replay_requests)

    async def tuner_swap(
        self, policy: Policy, note: str, base: int, seconds: float, trial: bool
    ) -> int | SwapRefused:
        """Puts a policy in rollout for `seconds`, if version `base` is still in force."""
        checked = Policy.model_validate(policy.model_dump())
        begin = self.controller.rollout.begin(checked, note, base, seconds, trial=trial)
        try:
            # A tuner that dies during this call must not leave its policy unwatched.
            return await asyncio.shield(begin)
        except SwapRefused as refusal:
            return refusal

    async def tuner_trial_end(self, version: int) -> TrialEnd | SwapRefused | None:
        try:
            return self.controller.rollout.trial_end(version)
        except SwapRefused as refusal:
            return refusal

    async def tuner_report(self, reason: str, promoted: bool) -> None:
        self.controller.schedule.note(reason, promoted=promoted)
