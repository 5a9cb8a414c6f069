"""What a tuning job asks of the manager. No HTTP route leads here.

A refused swap is returned as it is, so that the job can tell it from a model that does not exist.
"""

import asyncio
from typing import TYPE_CHECKING

from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.application import Observation, TrialEnd
from ewsjf_ray.tuning.decision import Decision

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager


async def observe(manager: "Manager", model: str | None, requests: int) -> Observation:
    return manager.model(model).controller.observe(requests)


async def roll_out(
    manager: "Manager",
    model: str | None,
    policy: Policy,
    *,
    note: str,
    base: int,
    seconds: float,
    trial: bool,
) -> int | SwapRefused:
    """Puts a policy in force and watches it, if version `base` still is. Gives its version."""
    checked = Policy.model_validate(policy.model_dump())
    rollout = manager.model(model).controller.rollout
    try:
        # A tuner that dies during this call must not leave its policy unwatched.
        return await asyncio.shield(rollout.begin(checked, note, base, seconds, trial=trial))
    except SwapRefused as refusal:
        return refusal


async def trial_end(
    manager: "Manager", model: str | None, version: int
) -> TrialEnd | SwapRefused | None:
    try:
        return manager.model(model).controller.rollout.trial_end(version)
    except SwapRefused as refusal:
        return refusal


async def report(manager: "Manager", model: str | None, decision: Decision) -> None:
    manager.model(model).controller.round_ended(decision)
