"""A Router's side of the protocol. It does no I/O and is told the time, so tests can drive it."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from msgspec.structs import replace

from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol import messages
from ewsjf_ray.protocol.messages import (
    Acquire,
    Configure,
    Finish,
    Grant,
    Hold,
    Message,
    Peer,
    State,
    ToRouter,
)
from ewsjf_ray.protocol.outcomes import Outcome, ReplyHeaders, RequestError
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.scheduling.backlog.queues import Span

UNREPORTED = 100_000
"""Requests that end while there is no manager are counted by the next, up to this many."""


class UnderWay(Protocol):
    """A call on an engine."""

    @property
    def output_tokens(self) -> int: ...

    def recall(self) -> None: ...


@dataclass(eq=False, slots=True)
class Ticket:
    id: int
    arrived_at: float
    on_grant: Callable[[], None]
    on_reject: Callable[[RequestError], None]
    asked: Hold | Acquire | None = None
    """None while the manager holds nothing for it."""
    grant: Grant | None = None
    granted_at: float = 0.0
    answered: bool = False
    """Its present engine has given a first token."""
    queue_index: int | None = None
    limit_headers: ReplyHeaders = ()
    """From its first grant, which is when its tenant was charged."""
    attempt: UnderWay | None = None
    reported_tokens: int = 0


class Tickets:
    def __init__(self, limits: LimitSettings, on_state: Callable[[State], None]) -> None:
        self.name = uuid.uuid4().hex
        self.peer: Peer | None = None
        self.state: State | None = None
        self.limits = QueueLimits(limits)
        """This Router's part alone, so that it is bounded while there is no manager."""
        self.progressed: set[str] = set()
        self.failed: set[str] = set()
        self.open: dict[int, Ticket] = {}
        self._on_state = on_state
        self._ids = count()
        self._unreported: deque[Finish] = deque(maxlen=UNREPORTED)
        self._settings: tuple[Configure, float] | None = None

    # Requests

    def issue(
        self,
        now: float,
        on_grant: Callable[[], None] = lambda: None,
        on_reject: Callable[[RequestError], None] = lambda _: None,
    ) -> Ticket:
        """Whatever happens next, call `finish`."""
        ticket = Ticket(next(self._ids), now, on_grant, on_reject)
        self.open[ticket.id] = ticket
        return ticket

    def ask(self, ticket: Ticket, asked: Hold | Acquire) -> None:
        has_had_room = isinstance(asked, Acquire) and bool(asked.attempt or asked.avoid)
        self.limits.take(ticket, asked, forced=has_had_room)
        ticket.asked = asked
        self._send(asked)

    def first_token(self, ticket: Ticket) -> None:
        ticket.answered = True
        self._send(messages.FirstToken(ticket.id))

    def retry(self, ticket: Ticket, retry: messages.Retry | None = None) -> None:
        ticket.asked = ticket.grant = None
        ticket.answered, ticket.reported_tokens = False, 0
        self._send(retry or messages.Retry(ticket.id))

    def finish(self, ticket: Ticket, end: Finish) -> None:
        if self.open.pop(ticket.id, None) is None:
            return
        self.limits.leave(ticket)
        if ticket.grant and end.outcome is Outcome.COMPLETED:
            self.progressed.add(ticket.grant.url)
        if self.peer:
            self.peer.send(end)
        elif end.outcome:
            self._unreported.append(end)

    def spans_of(self, model: str) -> list[Span]:
        """The lengths of that model's queues, as the manager last told them."""
        state = self.state.models.get(model) if self.state else None
        return state.spans if state else []

    # The connection

    def configure(self, settings: Configure, now: float) -> None:
        self._settings = (settings, now)
        self._send(settings)

    def attach(self, peer: Peer, now: float) -> None:
        """Nothing that an earlier connection still delivers is heard from here on."""
        self.peer = peer
        peer.send(messages.Hello(self.name, self.state))
        if self._settings:
            peer.send(replace(self._settings[0], age=now - self._settings[1]))
        # Leases first, so that no waiter is given their room.
        for ticket in sorted(self.open.values(), key=lambda ticket: ticket.grant is None):
            asked, grant, ticket.reported_tokens = ticket.asked, ticket.grant, 0
            if isinstance(asked, Acquire):
                asked = replace(asked, age=now - ticket.arrived_at)
            if grant and isinstance(asked, Acquire):
                held_s = now - ticket.granted_at
                peer.send(messages.Resume(asked, grant.url, grant.length, held_s, ticket.answered))
            elif asked:
                peer.send(asked)
        while self._unreported:
            peer.send(self._unreported.popleft())
        peer.send(messages.Synced())

    def lost(self, peer: Peer) -> None:
        if peer is self.peer:
            self.peer = None

    def beat(self) -> None:
        replies = tuple(self._streams_that_moved())
        self._send(messages.Heartbeat(frozenset(self.progressed), frozenset(self.failed), replies))
        self.progressed.clear()
        self.failed.clear()

    def receive(self, peer: Peer, batch: Iterable[ToRouter], now: float) -> None:
        if peer is not self.peer:
            return
        for message in batch:
            if isinstance(message, State):
                self.state = message
                self._on_state(message)
            elif isinstance(message, messages.Recall):
                self._recall(message)
            elif not isinstance(message, messages.Heartbeat):
                ticket = self.open.get(message.id)
                if ticket and ticket.asked and not ticket.grant:
                    self._answer(ticket, message, now)

    def _streams_that_moved(self) -> Iterator[tuple[int, int]]:
        for ticket in self.open.values():
            if ticket.answered and ticket.attempt and ticket.grant:
                tokens = ticket.attempt.output_tokens
                if tokens != ticket.reported_tokens:
                    ticket.reported_tokens = tokens
                    self.progressed.add(ticket.grant.url)
                    yield ticket.id, tokens

    def _recall(self, recall: messages.Recall) -> None:
        ticket = self.open.get(recall.id)
        if ticket and ticket.attempt and ticket.grant and ticket.grant.url == recall.url:
            ticket.attempt.recall()

    def _answer(
        self, ticket: Ticket, message: Grant | messages.Queued | messages.Reject, now: float
    ) -> None:
        if isinstance(message, messages.Reject):
            ticket.asked = None
            ticket.on_reject(
                RequestError(message.outcome, message.message, message.retry_after, message.headers)
            )
            return
        ticket.queue_index = message.queue_index
        if isinstance(message, Grant):
            ticket.grant, ticket.granted_at = message, now
            ticket.limit_headers = ticket.limit_headers or message.headers
            self.limits.leave(ticket)
            ticket.on_grant()

    def _send(self, message: Message) -> None:
        if self.peer:
            self.peer.send(message)
