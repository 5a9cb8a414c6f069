"""The one record of a request that has ended: sizes and times, never text or a key.

Statistics, usage and the request log are all made from it.
"""

from enum import StrEnum
from typing import Literal, get_args

from msgspec import Struct, field

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.scheduling.objective import Ending
from ewsjf_ray.scheduling.request import PriorityName

CLASS_NAMES: tuple[PriorityName, ...] = get_args(PriorityName)
"""By `Priority`."""


class Result(StrEnum):
    """The outcomes in five groups, by whose doing they were."""

    COMPLETED = "completed"
    FAILED = "failed"
    """A fault or an overload, of ours or of an engine."""
    LIMITED = "limited"
    """Refused by its tenant's limits."""
    INVALID = "invalid"
    LEFT = "left"


class Delay(StrEnum):
    """Causes of waiting outside the scheduler. `Wait` has those inside it."""

    PROXY = "proxy"
    SIZING = "sizing"
    RETRY = "retry"
    """Attempts on engines that failed it."""
    MANAGER = "manager"
    """It had not reached this queue manager yet, as when that restarts or has no engine."""


_BY_TENANT_LIMITS = (
    Outcome.RATE_LIMITED,
    Outcome.TOO_MANY_OPEN,
    Outcome.OVER_TENANT_LIMIT,
    Outcome.MODEL_NOT_ALLOWED,
)


def _result_of(outcome: Outcome) -> Result:
    if outcome is Outcome.COMPLETED:
        return Result.COMPLETED
    if outcome in (Outcome.CLIENT_LEFT, Outcome.CLIENT_TOO_SLOW):
        return Result.LEFT
    if outcome in _BY_TENANT_LIMITS:
        return Result.LIMITED
    return Result.FAILED if outcome.status == 429 or outcome.status >= 500 else Result.INVALID


RESULTS = {outcome: _result_of(outcome) for outcome in Outcome}
ENDINGS = {
    Result.COMPLETED: Ending.COMPLETED,
    Result.FAILED: Ending.FAILED,
    Result.INVALID: Ending.FAILED,
    Result.LEFT: Ending.UNFINISHED,
}
"""How the SLO sees each. A tenant is promised nothing beyond its limits."""


class Record(Struct, kw_only=True, gc=False, tag_field="format", tag="ewsjf-request/1"):
    """Its JSON is public: a line of the request log, and the answer of `/ewsjf/requests/ID`.

    docs/tenants.md describes each field. One is None where the call never got that far.
    """

    id: str = ""
    time: float = 0.0
    """Of its arrival, in Unix seconds."""
    tenant: str | None = None
    """None if its key was refused."""
    priority: PriorityName = field(name="class", default="normal")
    model: str | None = None
    engine: str | None = None
    outcome: Outcome
    streamed: bool = False
    sequences: int = 1
    max_output_tokens: int | None = None

    prompt_tokens: int | None = None
    cached_prompt_tokens: int | None = None
    """Only ever an engine's own count."""
    output_tokens: int | None = None
    """None if no engine did any work for it. Only then is it left out of usage."""
    estimated: bool = False
    """Whether a count is ours, as the engine gave none."""
    expected_cached_tokens: int | None = None
    expected_uncached_tokens: int | None = None
    """How the scheduler split its prompt. The second is the length that picks a queue."""

    retries: int = 0
    guard_promoted: bool = False
    wait_s: float = 0.0
    """From its arrival to the admission that gave its first token, or to its end."""
    waits: dict[str, float] = {}
    """`wait_s` by cause."""
    ttft_s: float | None = None
    """For a call that is not streamed, the scheduler's estimate."""
    tpot_s: float | None = None
    duration_s: float = 0.0

    slo: Literal["met", "missed"] | None = None
    slo_ttft_s: float | None = None
    slo_tpot_s: float | None = None

    @property
    def has_firm_counts(self) -> bool:
        """Whether its tokens belong in the statistics. Usage also takes a cut reply's estimate."""
        is_whole = self.outcome is Outcome.COMPLETED
        return self.output_tokens is not None and (is_whole or not self.estimated)

    @property
    def likely_cached_tokens(self) -> int:
        """The engine's count, or else what the cache mirror expected."""
        if self.cached_prompt_tokens is not None:
            return self.cached_prompt_tokens
        return self.expected_cached_tokens or 0
