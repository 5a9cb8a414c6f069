"""A workload on modelled engines, for the commands that need no server."""

from ewsjf_ray.cli.options import PROFILE, SESSION_PROFILE
from ewsjf_ray.config import Slo
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import PROFILES, load_profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.vllm_api.flags import scheduling_flags, with_defaults
from ewsjf_ray.workloads.hints import Hints, Users
from ewsjf_ray.workloads.source import is_sessions, load_workload


def load_replay(
    source: str,
    requests: int | None,
    rate: float | None,
    seed: int,
    users: Users | None,
    hints: Hints,
    profile_name: str | None,
    engines: int,
    slo: Slo,
) -> tuple[Replay, list[str]]:
    """On the shipped flags, with notes for the user."""
    profile = load_profile(profile_name or (SESSION_PROFILE if is_sessions(source) else PROFILE))
    context = min(profile.max_model_len, profile.kv_tokens)
    trace, notes = load_workload(source, requests, rate, seed, context, users, hints)
    return Replay(trace, Setup(profile, engines, flags_for(profile)), slo), notes


def flags_for(profile: Profile, budget: int | None = None) -> Flags:
    """A profile from a file is of the user's own server, whose step budget it holds."""
    shipped = scheduling_flags(with_defaults({}))
    if profile not in PROFILES.values():
        budget = budget or profile.max_num_batched_tokens
    if budget and budget != shipped.max_num_batched_tokens:
        return Flags(budget, None, budget // 4)
    return shipped
