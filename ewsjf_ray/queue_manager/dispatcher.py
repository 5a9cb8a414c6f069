"""The requests of all Routers: each waits here for a lease, and gives it back once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.messages import Acquire, Finish, Grant, Hold, Peer, Queued, Reject, Resume
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.sizes import Sizes


@dataclass(eq=False, slots=True)
class Session:
    """One Router. It outlasts a cut connection by a moment."""

    name: str
    peer: Peer | None = None
    entries: dict[int, "Entry"] = field(default_factory=dict)
    unconfirmed: set[int] | None = None
    """Between `Hello` and `Synced`: the requests that it has not named again."""
    silent_ticks: int = 0


@dataclass(eq=False, slots=True)
class Entry:
    session: Session
    id: int
    model: Model | None = None
    request: Request | None = None
    lease: Lease | None = None
    """The last, which may have been given back."""
    url: str = ""


class Dispatcher:
    def __init__(self, models: Mapping[str, Model], limits: QueueLimits, strays: Totals) -> None:
        """`strays` counts the calls that ended before their model was known."""
        self.limits = limits
        self.due: set[Model] = set()
        """Those that have had an event since their last round."""
        self._models = models
        self._first = next(iter(models.values()))
        self._strays = strays
        self._waiters: dict[Request, Entry] = {}
        self._newcomers: list[Entry] = []

    def model_named(self, name: str) -> Model | None:
        """In an upgrade, a Router may know one model where there are several, or the reverse."""
        return self._models.get(name) or (
            self._first if name == ONLY or ONLY in self._models else None
        )

    def hold(self, session: Session, asked: Hold) -> None:
        self._take_room(self._entry(session, asked.id), asked, by_right=False)

    def acquire(self, session: Session, asked: Acquire, now: float) -> None:
        entry = self._entry(session, asked.id)
        self._withdraw(entry, now)
        if (model := self.model_named(asked.model)) is None:
            return _send(entry, Reject(entry.id, Outcome.NO_ENGINE, "The model has been removed."))
        if not self._take_room(entry, asked, by_right=bool(asked.avoid)):
            return
        request = self._request_of(entry, model, asked, now)
        request.avoid = asked.avoid
        request.only = model.rotation.id_by_url.get(asked.only_url or "")
        model.scheduler.submit(request, now)
        if not asked.overlong:
            model.controller.monitor.arrived(request)
        self._waiters[request] = entry
        self._newcomers.append(entry)
        self.due.add(model)

    def resume(self, session: Session, held: Resume, now: float) -> None:
        entry = self._entry(session, held.acquire.id)
        lease = entry.lease
        if not (lease and entry.url == held.url and lease in lease.engine.leases):
            self._withdraw(entry, now)
            # If its engine has left, the Router sees that in the state, and breaks the call off.
            for model in self._models.values():
                if engine_id := model.rotation.id_by_url.get(held.url):
                    request = self._request_of(entry, model, held.acquire, now)
                    lease = model.scheduler.adopt(request, engine_id, held.length, now)
                    lease.admitted_at = max(now - held.age, request.arrived_at)
                    entry.lease, entry.url = lease, held.url
                    if not request.sizes.streamed and held.age > request.price:
                        model.scheduler.first_token(lease, now)
                    break
        if held.answered:
            self.first_token(session, entry.id, now)

    def first_token(self, session: Session, request_id: int, now: float) -> None:
        entry = session.entries.get(request_id)
        if entry and entry.model and entry.lease and not entry.lease.answered:
            entry.model.controller.monitor.first_token(entry.lease.request, now)
            entry.model.scheduler.first_token(entry.lease, now)
            self.due.add(entry.model)

    def retry(self, session: Session, request_id: int, now: float) -> None:
        if (entry := session.entries.get(request_id)) and entry.model:
            entry.model.pool.report_failure(entry.url)
            self._withdraw(entry, now)

    def finish(self, session: Session, end: Finish, now: float) -> None:
        entry = session.entries.pop(end.id, None) or Entry(session, end.id)
        model, request = entry.model, entry.request
        self._withdraw(entry, now, end.output_tokens)
        if model and request:
            model.controller.monitor.ended(request, now, end.output_tokens)
            if end.outcome in (Outcome.ENGINE_ERROR, Outcome.ENGINE_LOST):
                model.pool.report_failure(entry.url)
        if end.outcome is None:
            return
        arrived_at, first = (
            request.arrived_at if request else now - end.seconds,
            end.first_token_after,
        )
        record = Record(
            *(arrived_at, end.outcome, end.tenant_label, request, entry.lease, end.retries),
            first_token_at=None if first is None else arrived_at + first,
            ended_at=arrived_at + end.seconds,
            prompt_tokens=end.prompt_tokens,
            output_tokens=end.output_tokens,
        )
        model = model or (None if end.model is None else self.model_named(end.model))
        (model.totals if model else self._strays).add(record)

    def suspend(self, session: Session, now: float) -> None:
        """Its waiters leave the queues, as no grant would reach them. Its leases stay."""
        for entry in session.entries.values():
            if entry.request in self._waiters:
                self._withdraw(entry, now)

    def dispatch(self, now: float) -> float:
        """Grants what there is room for. Returns when to call again, if nothing happens."""
        wake_at = inf
        for model in self._models.values():
            if model in self.due or model.scheduler.wake_at <= now:
                for lease in model.scheduler.dispatch(now):
                    self._grant(model, lease)
            wake_at = min(wake_at, model.scheduler.wake_at)
        self.due.clear()
        for entry in self._newcomers:
            if entry.request and entry.request in self._waiters:
                _send(entry, Queued(entry.id, entry.request.queue_index))
        self._newcomers.clear()
        return wake_at

    def _grant(self, model: Model, lease: Lease) -> None:
        entry = self._waiters.pop(lease.request)
        entry.lease, entry.url = lease, model.rotation.engines[lease.engine_id].url
        self.limits.leave(entry)
        model.controller.monitor.admitted(lease)
        facts = (lease.request.queue_index, model.controller.policy_version, lease.length)
        _send(entry, Grant(entry.id, lease.engine_id, entry.url, *facts))

    def _entry(self, session: Session, request_id: int) -> Entry:
        if session.unconfirmed:
            session.unconfirmed.discard(request_id)
        if (entry := session.entries.get(request_id)) is None:
            entry = session.entries[request_id] = Entry(session, request_id)
        return entry

    def _take_room(self, entry: Entry, asked: Hold | Acquire, *, by_right: bool) -> bool:
        """What a Router brings to a new connection, it has already let in."""
        try:
            by_right |= entry.session.unconfirmed is not None
            self.limits.take(entry, asked, by_right=by_right)
        except RequestError as full:
            _send(entry, Reject(entry.id, full.outcome, full.message, full.retry_after))
            return False
        return True

    def _request_of(self, entry: Entry, model: Model, asked: Acquire, now: float) -> Request:
        if entry.request and entry.model is model:
            return entry.request
        entry.model = model
        entry.request = Request(
            now - asked.age,
            # The engine's 400 costs it nothing, so the caller need not queue long to hear it.
            Sizes(1, streamed=asked.sizes.streamed) if asked.overlong else asked.sizes,
            tenant=asked.tenant,
            priority=asked.priority,
            adapter=asked.adapter,
            ttft_s=asked.ttft_s,
            tpot_s=asked.tpot_s,
        )
        return entry.request

    def _withdraw(self, entry: Entry, now: float, output_tokens: int | None = None) -> None:
        """Gives up its room, its place and its lease, whichever it has."""
        self.limits.leave(entry)
        if not (entry.model and entry.request):
            return
        if self._waiters.pop(entry.request, None):
            entry.model.scheduler.cancel(entry.request, now)
        if entry.lease:
            entry.model.scheduler.release(entry.lease, now, output_tokens)
        self.due.add(entry.model)


def _send(entry: Entry, message: Grant | Queued | Reject) -> None:
    if entry.session.peer:
        entry.session.peer.send(message)
