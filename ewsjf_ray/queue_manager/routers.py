"""The manager's side of the protocol. It does no I/O and is told the time, so tests can drive it.

A Router is the authority on its own requests. Each new connection starts with all of them, so no
message needs an acknowledgement, and whatever a cut loses is made good by the next `Hello`.
"""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from math import inf

from ewsjf_ray.protocol import messages
from ewsjf_ray.protocol.batches import BATCH_WORKER_PREFIX
from ewsjf_ray.protocol.messages import SILENT_TICKS, Configure, Finish, Peer, State, ToManager
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.dispatcher import Dispatcher
from ewsjf_ray.queue_manager.entries import Session
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.scheduling.leases import Lease

logger = logging.getLogger("ray.serve")

GRACE_S = 2.0
"""From the first Router's `Hello`, for the others to report their leases."""
LINGER_TICKS = 3
"""A Router whose connection is cut keeps its leases this long, so that it can come back."""


class Routers:
    def __init__(
        self,
        models: Mapping[str, Model],
        dispatcher: Dispatcher,
        configure: Callable[[Configure, float], None],
    ) -> None:
        self.sessions: dict[str, Session] = {}
        self.retiring = False
        self._models = models
        self._dispatcher = dispatcher
        self._configure = configure
        self._session_of: dict[Peer, Session] = {}
        self._hash_key = os.urandom(32)
        self._keys_revoked = False
        self._configured_at = -inf
        self._admits = False
        self._grace_ends_at = inf
        self._awaited: set[str] | None = None
        self._reported: set[str] = set()
        self._state_changed = False

    @property
    def connected(self) -> int:
        return len(self._router_names())

    def _router_names(self) -> list[str]:
        names = (session.name for session in self._session_of.values())
        return [name for name in names if not name.startswith(BATCH_WORKER_PREFIX)]

    def receive(self, peer: Peer, batch: Iterable[ToManager], now: float) -> None:
        session = self._session_of.get(peer)
        for message in batch:
            if session is None:
                if not isinstance(message, messages.Hello):
                    return peer.close()
                session = self._greet(peer, message, now)
                continue
            session.silent_ticks = 0
            try:
                self._handle(session, message, now)
            except Exception:
                # Cutting the link would not help: the Router would send the same message again.
                logger.exception("The queue manager failed on a %s.", type(message).__name__)
                self._fail_request(session, message, now)

    def _handle(self, session: Session, message: ToManager, now: float) -> None:
        dispatcher = self._dispatcher
        match message:
            case messages.Acquire():
                dispatcher.acquire(session, message, now)
            case messages.FirstToken():
                dispatcher.first_token(session, message.id, now)
            case Finish():
                dispatcher.finish(session, message, now)
            case messages.Hold():
                dispatcher.hold(session, message)
            case messages.Retry():
                dispatcher.retry(session, message, now)
            case messages.Resume():
                dispatcher.resume(session, message, now)
            case messages.Heartbeat():
                self._hear_of_engines(message)
                dispatcher.progress(session, message.replies, now)
            case Configure():
                self._take_settings(message, now)
            case messages.Synced():
                self._forget(session, session.unconfirmed or (), now)
                session.unconfirmed = None
                self._reported.add(session.name)

    def _fail_request(self, session: Session, message: ToManager, now: float) -> None:
        """Only these two leave a caller waiting for an answer."""
        if isinstance(message, messages.Acquire | messages.Hold) and session.peer:
            text = "The queue manager failed on this request. See its log."
            session.peer.send(messages.Reject(message.id, Outcome.INTERNAL_ERROR, text))
            with suppress(Exception):
                self._forget(session, [message.id], now)

    def lost(self, peer: Peer, now: float) -> None:
        if session := self._session_of.pop(peer, None):
            session.peer, session.silent_ticks = None, 0
            self._dispatcher.suspend(session, now)
            self._state_changed = True

    def tick(self, now: float) -> None:
        for session in list(self.sessions.values()):
            session.silent_ticks += 1
            if session.peer is None:
                if session.silent_ticks >= LINGER_TICKS:
                    self._forget(session, session.entries, now)
                    del self.sessions[session.name]
                    self._reported.discard(session.name)
            elif session.silent_ticks > SILENT_TICKS:
                logger.warning("A Router is silent, and its leases are freed.")
                self._cut(session.peer, now)
            else:
                session.peer.send(messages.Heartbeat())

    def retire(self) -> None:
        """The Routers look for a successor, and are served here until they find one."""
        self.retiring = self._state_changed = True

    def dispatch(self, now: float) -> float:
        """Call after any event. Returns when to call again, if there is none."""
        if self._state_changed or any(model.roster.has_changed for model in self._models.values()):
            self._tell_all()
        if not self._admits:
            has_heard_all = self._awaited is not None and self._awaited <= self._reported
            if not has_heard_all and now < self._grace_ends_at:
                return self._grace_ends_at
            self._admits = True
            for model in self._models.values():
                model.roster.knows_all_leases = True
        for model in self._models.values():
            if model.pool.stuck:
                self._recall(model.pool.stuck)
        return self._dispatcher.dispatch(now)

    def _recall(self, stuck: set[Lease]) -> None:
        """Has the Routers take these requests away from their engines."""
        for session in self.sessions.values():
            for entry in session.entries.values():
                if entry.lease in stuck:
                    entry.send(messages.Recall(entry.id, entry.url))
        stuck.clear()

    def _greet(self, peer: Peer, hello: messages.Hello, now: float) -> Session:
        session = self.sessions.setdefault(hello.router, Session(hello.router))
        if session.peer:
            self._cut(session.peer, now)
        session.peer, session.unconfirmed, session.silent_ticks = peer, set(session.entries), 0
        self._session_of[peer] = session
        self._grace_ends_at = min(self._grace_ends_at, now + GRACE_S)
        if hello.last_state:
            self._inherit(hello.last_state, now)
        self._tell_all()
        return session

    def _inherit(self, state: State, now: float) -> None:
        if self._awaited is None and not self._admits:
            self._hash_key = state.hash_key
        if not self._admits:
            self._awaited = {*(self._awaited or ()), *state.routers}
        self._keys_revoked |= state.keys_revoked
        for name, theirs in state.models.items():
            model = self._dispatcher.model_named(name)
            pool = (model or next(iter(self._models.values()))).pool
            is_same = model is not None and (name in self._models or len(state.models) == 1)
            pool.inherit(theirs, is_ours=is_same)
            if model and is_same:
                model.controller.inherit(theirs.spans, now)

    def _take_settings(self, message: Configure, now: float) -> None:
        if message.keys_revoked and not self._keys_revoked:
            self._keys_revoked = self._state_changed = True
        if now - message.age >= self._configured_at:
            self._configured_at = now - message.age
            self._configure(message, now)
            self._dispatcher.due.update(self._models.values())

    def _hear_of_engines(self, beat: messages.Heartbeat) -> None:
        for model in self._models.values():
            for url in beat.progressed:
                model.pool.report_success(url)
            for url in beat.failed:
                model.pool.report_failure(url)

    def _forget(self, session: Session, request_ids: Iterable[int], now: float) -> None:
        for request_id in list(request_ids):
            self._dispatcher.finish(session, Finish(request_id), now)

    def _cut(self, peer: Peer, now: float) -> None:
        self.lost(peer, now)
        peer.close()

    def _tell_all(self) -> None:
        self._state_changed = False
        for model in self._models.values():
            model.roster.has_changed = False
        state = State(
            {name: model.state() for name, model in self._models.items()},
            self._hash_key,
            self._router_names(),
            self._keys_revoked,
            self.retiring,
        )
        for name, model_state in state.models.items():
            self._dispatcher.learn_names(name, model_state.engines)
        for peer in self._session_of:
            peer.send(state)
