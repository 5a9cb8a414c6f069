"""What a Router knows of one queued request, and how it tells the manager and the caller."""

import os
from bisect import bisect
from dataclasses import dataclass, field

from msgspec.structs import replace

from ewsjf_ray.config import AccessSettings
from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.messages import Acquire, Finish
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers, encoded
from ewsjf_ray.router.http.events import EventStream
from ewsjf_ray.router.http.gateway import NO_TERMS, GatewayTerms
from ewsjf_ray.router.http.usage import Usage
from ewsjf_ray.router.link.tickets import Ticket
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Priority
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.sizing.size import Size

MAX_REQUEST_ID_CHARS = 128
_STRANGER = RequestContext(tenant=DEFAULT_TENANT, priority=Priority.NORMAL)


@dataclass(slots=True)
class RequestState:
    client: Client
    ticket: Ticket
    request_id: str = field(init=False)
    context: RequestContext = _STRANGER
    terms: GatewayTerms = NO_TERMS
    size: Size = field(default_factory=lambda: Size(b"", 0))
    sizing_s: float = 0.0
    only_url: str | None = None
    """The engine that has stored the response which this call continues."""
    events: EventStream | None = None
    """Of the reply, once an engine streams one. It outlasts the engine if the stream is resumed."""
    first_token_at: float | None = None
    retries: int = 0
    resumes: int = 0
    produced_tokens: int = 0
    """By the engines before the present one."""

    def __post_init__(self) -> None:
        given = self.client.header(b"x-request-id")
        self.request_id = given[:MAX_REQUEST_ID_CHARS] or os.urandom(16).hex()

    def acquire(self, now: float, avoid: frozenset[str]) -> Acquire:
        size = self.size
        return Acquire(
            id=self.ticket.id,
            age=now - self.ticket.arrived_at,
            model=size.model or ONLY,
            tenant=self.context.tenant,
            priority=self.context.priority,
            body_bytes=len(size.body),
            sizes=_after(self.produced_tokens, size.sizes),
            overlong=size.overlong,
            adapter=size.adapter,
            only_url=self.only_url,
            avoid=avoid,
            ttft_s=self.terms.ttft_s,
            tpot_s=self.terms.tpot_s,
            request_id=self.request_id,
            fingerprint=size.fingerprint,
            attempt=self.retries,
            produced_tokens=self.produced_tokens,
        )

    def finish(self, now: float, outcome: Outcome, status: int, usage: Usage) -> Finish:
        """`usage` is what the engine gave in a whole reply."""
        arrived_at, first_token_at = self.ticket.arrived_at, self.first_token_at
        usage, is_estimate = self._best_counts(outcome, usage)
        return Finish(
            id=self.ticket.id,
            outcome=outcome,
            model=self.size.model,
            seconds=now - arrived_at,
            first_token_after=None if first_token_at is None else first_token_at - arrived_at,
            retries=self.retries,
            prompt_tokens=usage.prompt_tokens,
            output_tokens=usage.output_tokens,
            cached_tokens=usage.cached_tokens,
            is_estimate=is_estimate,
            request_id=self.request_id,
            tenant=None if self.context is _STRANGER else self.context.tenant,
            priority=self.context.priority,
            adapter=self.size.adapter,
            path=self.client.path,
            status=status,
            before_router_s=self.terms.before_router_s,
            sizing_s=self.sizing_s,
            resumes=self.resumes,
        )

    def _best_counts(self, outcome: Outcome, usage: Usage) -> tuple[Usage, bool]:
        """The engine's counts as far as it gave them, and whether any is ours in their place."""
        completed, is_estimate = outcome is Outcome.COMPLETED, False
        if self.events and self.first_token_at is not None:
            usage, transcript = self.events.usage, self.events.transcript
            if not completed or usage.output_tokens is None:
                # A count from the middle of a stream is out of date by its end.
                streamed = transcript.output_tokens()
                is_estimate = not transcript.has_token_ids and streamed > (usage.output_tokens or 0)
                usage = usage._replace(
                    prompt_tokens=usage.prompt_tokens or transcript.prompt_tokens(),
                    output_tokens=max(streamed, usage.output_tokens or 0),
                )
        elif not completed and not self._was_left_running(outcome):
            return Usage(), False
        if not self.size.format.generates:
            usage = usage._replace(output_tokens=0)
        if usage.prompt_tokens is None:
            return usage._replace(prompt_tokens=self.size.prompt_tokens), True
        return usage, is_estimate

    def _was_left_running(self, outcome: Outcome) -> bool:
        """Whether an engine was at work on an unstreamed call when its client hung up."""
        is_on_engine = self.ticket.grant is not None and not self.size.streamed
        return outcome is Outcome.CLIENT_LEFT and is_on_engine

    def reply_headers(
        self, policy_version: int | None, spans: list[Span], access: AccessSettings
    ) -> Headers:
        """As much as is known by now. `policy_version` and `spans` are the model's."""
        ticket, facts = self.ticket, dict[str, object]()
        if b"x-request-id" not in self.client.headers:
            facts["x-request-id"] = self.request_id
        if policy_version is not None:
            facts["x-ewsjf-policy-version"] = policy_version
        if ticket.queue_index is not None:
            prompt_tokens = 1 if self.size.overlong else self.size.prompt_tokens
            facts["x-ewsjf-prompt-tokens"] = prompt_tokens
            facts["x-ewsjf-queue"] = ticket.queue_index
            if ticket.queue_index and _has_several_tenants(access):
                # The queue that it joined would tell whether another tenant has sent this prompt.
                starts = [span.min_len for span in spans]
                facts["x-ewsjf-queue"] = max(bisect(starts, prompt_tokens), 1)
        if grant := ticket.grant:
            facts["x-ewsjf-policy-version"] = grant.policy_version
            facts["x-ewsjf-wait-ms"] = round(1000 * (ticket.granted_at - ticket.arrived_at))
            facts["x-ewsjf-engine"] = grant.engine_id
        return encoded([*facts.items(), *ticket.limit_headers])


def _has_several_tenants(access: AccessSettings) -> bool:
    return any(key.gateway or key.tenant != DEFAULT_TENANT for key in access.keys)


def _after(produced_tokens: int, sizes: Sizes) -> Sizes:
    """What is left of a request whose reply has begun, which the next engine reads as prompt."""
    if not produced_tokens:
        return sizes
    limit = sizes.max_output_tokens
    return replace(
        sizes,
        prompt_tokens=sizes.prompt_tokens + produced_tokens,
        max_output_tokens=limit and max(limit - produced_tokens, 1),
    )
