"""What is remembered of a request: sizes and times, never text."""

from dataclasses import dataclass

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Request


@dataclass(slots=True)
class Record:
    """Filled in as a scheduled route's call goes on, and reported once, when it ends.

    Times are `time.monotonic()`, and None where the call never got that far.
    """

    arrived_at: float
    outcome: Outcome = Outcome.CLIENT_LEFT
    tenant_label: str = DEFAULT_TENANT
    """A tenant that the settings name, or `other`, so that labels stay bounded."""
    request: Request | None = None
    """None if the call ended before it was sized."""
    lease: Lease | None = None
    """Of the last attempt."""
    policy_version: int = 0
    retries: int = 0
    first_token_at: float | None = None
    """Seen on streams only."""
    ended_at: float = 0.0
    prompt_tokens: int | None = None
    """The engine's count. Ours is `request.prompt_tokens`."""
    output_tokens: int | None = None
    """The engine's count. Set only if the call completed."""
