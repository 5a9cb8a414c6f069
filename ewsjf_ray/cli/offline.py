"""A workload on modelled engines, for the commands that need no server."""

from typing import NamedTuple

from ewsjf_ray.cli.hardware import Hardware
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.hints import Hints, Users
from ewsjf_ray.workloads.source import is_sessions, load_workload
from ewsjf_ray.workloads.trace import Trace


class Scenario(NamedTuple):
    trace: Trace
    setup: Setup
    notes: list[str]
    """What was skipped, clipped or assumed. The user should see these."""


def load_scenario(
    source: str,
    *,
    requests: int | None,
    rate: float | None,
    seed: int,
    users: Users | None,
    hints: Hints,
    hardware: Hardware,
    engines: int,
    slo: Slo,
) -> Scenario:
    """The workload, clipped to the engines' context, and those engines on their default flags."""
    profile = hardware.load(for_sessions=is_sessions(source))
    trace, notes = load_workload(source, requests, rate, seed, context_of(profile), users, hints)
    setup = Setup(profile, engines, default_flags(profile, slo), slo=slo)
    return Scenario(trace, setup, notes)


def context_of(profile: Profile) -> int:
    """The longest prompt and reply that one engine can hold."""
    return min(profile.max_model_len, profile.kv_tokens)
