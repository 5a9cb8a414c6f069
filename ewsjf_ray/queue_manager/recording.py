"""Makes the record of a request from what its Router and the scheduler know of it."""

import time
from math import inf

from ewsjf_ray.config import Slo
from ewsjf_ray.protocol.messages import Finish
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.entries import Entry
from ewsjf_ray.queue_manager.stats.record import (
    CLASS_NAMES,
    ENDINGS,
    RESULTS,
    Delay,
    Record,
    Result,
)
from ewsjf_ray.scheduling.objective import overshoot

DIGITS = 6
LEAST_WAIT_S = 0.0005
"""A cause that took less is not worth naming."""
LEAST_UNEXPLAINED_S = 0.02
"""Less than this is only the time that messages take."""


def record_of(entry: Entry, end: Finish, outcome: Outcome, model: str | None, slo: Slo) -> Record:
    """`entry` is empty if the call never reached this manager's scheduler."""
    record = Record(
        id=end.request_id,
        time=round(time.time() - end.seconds, 3),
        tenant=end.tenant,
        priority=CLASS_NAMES[end.priority],
        model=model,
        engine=entry.lease.engine_id if entry.lease else None,
        outcome=outcome,
        retries=end.retries,
        duration_s=round(end.seconds, DIGITS),
    )
    _add_times(record, entry, end)
    _add_tokens(record, entry, end)
    _add_waits(record, entry, end)
    _judge(record, entry, end, slo)
    return record


def _add_times(record: Record, entry: Entry, end: Finish) -> None:
    lease, ttft_s = entry.first_lease, end.first_token_after
    record.streamed = entry.asked.sizes.streamed if entry.asked else ttft_s is not None
    if lease and ttft_s is None:
        prefilled_after = lease.prefill_ends_at - entry.arrived_at
        if record.outcome is Outcome.COMPLETED:
            ttft_s = min(prefilled_after, end.seconds)
        elif RESULTS[record.outcome] is Result.LEFT and not record.streamed:
            ttft_s = prefilled_after if prefilled_after <= end.seconds else None
    if ttft_s is None:
        return
    record.ttft_s = round(ttft_s, DIGITS)
    tokens_each = (end.output_tokens or 0) / (lease.request.sizes.sequences if lease else 1)
    if tokens_each > 1:
        record.tpot_s = round((end.seconds - ttft_s) / (tokens_each - 1), DIGITS)


def _add_tokens(record: Record, entry: Entry, end: Finish) -> None:
    record.prompt_tokens = end.prompt_tokens
    record.cached_prompt_tokens = end.cached_tokens
    has_run = (
        record.outcome is Outcome.COMPLETED
        or record.ttft_s is not None
        or bool(end.prompt_tokens or end.output_tokens)
    )
    if has_run:
        record.output_tokens = end.output_tokens or 0
    record.estimated = end.is_estimate or end.prompt_tokens is None or end.output_tokens is None

    request, lease = entry.first_request, entry.first_lease
    if asked := entry.asked:
        record.sequences = asked.sizes.sequences
        record.max_output_tokens = asked.sizes.max_output_tokens
        if end.prompt_tokens is None:
            record.prompt_tokens = asked.sizes.prompt_tokens
    if request:
        record.expected_uncached_tokens = request.length
    if lease:
        record.expected_cached_tokens = max(lease.request.sizes.prompt_tokens - lease.length, 0)
        record.guard_promoted = lease.promoted


def _add_waits(record: Record, entry: Entry, end: Finish) -> None:
    if lease := entry.first_lease:
        wait_s = min(max(lease.admitted_at - entry.arrived_at, 0), end.seconds)
    else:
        # A call that ran under an earlier manager has told us only of its first token.
        wait_s = end.first_token_after or end.seconds
    causes: dict[str, float] = {Delay.PROXY: end.before_router_s, Delay.SIZING: end.sizing_s}
    if entry.first_request:
        causes.update(entry.first_request.waits.items())
    unexplained_s = wait_s - sum(causes.values())
    if unexplained_s >= LEAST_UNEXPLAINED_S and RESULTS[record.outcome] is not Result.INVALID:
        causes[Delay.RETRY if end.retries > end.resumes else Delay.MANAGER] = unexplained_s
    record.wait_s = round(wait_s, DIGITS)
    record.waits = {
        cause: round(seconds, DIGITS) for cause, seconds in causes.items() if seconds > LEAST_WAIT_S
    }


def _judge(record: Record, entry: Entry, end: Finish, slo: Slo) -> None:
    if entry.first_request:
        objective = slo.objective_of(entry.first_request)
    else:
        objective = slo.objective(record.prompt_tokens or 1, end.priority)
    record.slo_ttft_s = None if objective.ttft_s == inf else objective.ttft_s
    record.slo_tpot_s = None if objective.tpot_s == inf else objective.tpot_s
    ending = ENDINGS.get(RESULTS[record.outcome])
    if ending is None or record.outcome is Outcome.UNAUTHORIZED:
        return
    ttft_s = end.seconds if record.ttft_s is None else record.ttft_s
    if (over := overshoot(objective, ttft_s, record.tpot_s or 0.0, ending)) is not None:
        record.slo = "met" if over <= 1 else "missed"
