"""A request's wait in the manager's queue, up to its grant or its time limit."""

import asyncio
import math
import time

from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol.messages import Grant
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.limits import RETRY_AFTER_S
from ewsjf_ray.router.link.directory import Listing, no_engine
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.router.request_state import RequestState
from ewsjf_ray.scheduling.request import Priority

LAST_CHANCE_S = 0.1
"""A retry that is past its limit still gets a moment, in case an engine has room."""


class Wait:
    """It runs from `since` over all of a request's attempts, until its reply begins."""

    def __init__(
        self, request: RequestState, listing: Listing, limits: LimitSettings, since: float
    ) -> None:
        self._request = request
        self._listing = listing
        is_batch = request.context.priority is Priority.BATCH
        self._max_wait = limits.max_batch_wait if is_batch else limits.max_wait
        # A gateway's deadline is for the first token, so a stream that is resumed has none.
        deadline_s = request.terms.ttft_s if request.first_token_at is None else None
        self._deadline_s = math.inf if deadline_s is None else deadline_s
        self._since = since

    @property
    def seconds_left(self) -> float:
        return self._since + min(self._deadline_s, self._max_wait) - time.monotonic()

    async def for_grant(self, tickets: Tickets, avoid: frozenset[str]) -> Grant:
        ticket, now = self._request.ticket, time.monotonic()
        if now - self._since < self._deadline_s:
            loop = asyncio.get_running_loop()
            woken = loop.create_future()

            def wake() -> None:
                if not woken.done():
                    woken.set_result(None)

            ticket.on_grant = wake
            tickets.ask(ticket, self._request.acquire(now, avoid))
            timer = loop.call_later(max(self.seconds_left, LAST_CHANCE_S), wake)
            try:
                await woken
            finally:
                timer.cancel()
        if ticket.grant is None:
            raise self.refusal()
        return ticket.grant

    def refusal(self) -> RequestError:
        """Why the request is turned away, now that its time is up."""
        if not self._listing.ready:
            return no_engine()
        if self._deadline_s <= max(self._max_wait, time.monotonic() - self._since):
            milliseconds = 1000 * self._deadline_s
            message = f"The deadline of {milliseconds:g} ms passed before an engine had room."
            return RequestError(Outcome.DEADLINE_PASSED, message)
        message = f"No engine had room within {self._max_wait:g} s."
        return RequestError(Outcome.WAITED_TOO_LONG, message, RETRY_AFTER_S)
