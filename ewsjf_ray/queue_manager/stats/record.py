"""What is remembered of a request: sizes and times, never text."""

from dataclasses import dataclass
from math import inf

from ewsjf_ray.config import Slo
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Request


@dataclass(slots=True)
class Record:
    """Of a call to a queued route that has ended.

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
    retries: int = 0
    first_token_at: float | None = None
    """Seen on streams only."""
    ended_at: float = 0.0
    prompt_tokens: int | None = None
    """The engine's count. Ours is `request.sizes.prompt_tokens`."""
    output_tokens: int | None = None
    """The engine's count. Set only if the call completed."""

    @property
    def started_at(self) -> float:
        """Its first token. For a call that is not streamed, the scheduler's estimate of that."""
        estimate = self.lease.prefill_ends_at if self.lease else inf
        return self.first_token_at or min(estimate, self.ended_at)

    @property
    def time_per_token(self) -> float | None:
        tokens = (self.output_tokens or 0) / self.request.sizes.sequences if self.request else 0
        return (self.ended_at - self.started_at) / (tokens - 1) if tokens > 1 else None

    def meets(self, slo: Slo) -> bool | None:
        """None where it says nothing of the service: a stranger, or a client that left in time."""
        if not slo.is_set or self.outcome is Outcome.UNAUTHORIZED:
            return None
        ours = self.request.sizes.prompt_tokens if self.request else 0
        in_time = self.started_at - self.arrived_at <= slo.ttft_limit(self.prompt_tokens or ours)
        if self.outcome is Outcome.CLIENT_LEFT:
            return None if in_time else False
        at_pace = (self.time_per_token or 0) <= (slo.tpot or inf)
        return bool(self.outcome is Outcome.COMPLETED and in_time and at_pace)
