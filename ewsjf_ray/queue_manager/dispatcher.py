"""The requests of all Routers: each waits here for a lease, and gives it back once."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from math import inf

from ewsjf_ray.models import ONLY, names_of
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.messages import Acquire, Finish, Grant, Hold, Queued, Resume, Retry, Setback
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.protocol.seniority import Seniority
from ewsjf_ray.queue_manager.entries import Entry, Session
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.quotas import Quotas
from ewsjf_ray.queue_manager.recording import record_of
from ewsjf_ray.queue_manager.stats.record import ENDINGS, RESULTS, Record, Result
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.objective import Ending
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.vllm_api.probe import FULL_STATUSES

RESUME_WITHIN_S = 1.0
"""The objective for the next token of a stream that has lost its engine."""
_ENGINE_FAULTS = (Outcome.ENGINE_ERROR, Outcome.ENGINE_LOST)
_LIKELY_RETRIED = (Outcome.CLIENT_LEFT, Outcome.WAITED_TOO_LONG)
_JUDGES_POLICY = (Result.COMPLETED, Result.FAILED)
"""No policy could have saved an invalid request, so one must not lead to a rollback."""


class Dispatcher:
    def __init__(
        self,
        models: Mapping[str, Model],
        limits: QueueLimits,
        without_model: Totals,
        on_record: Callable[[Record], None] = lambda record: None,
    ) -> None:
        """`without_model` counts the calls that ended before their model was known."""
        self.limits = limits
        self.quotas = Quotas()
        self.due: set[Model] = set()
        """The models that have had an event since their last round."""
        self.waiters: dict[Request, Entry] = {}
        self._models = models
        self._names = {model: names_of(model.settings.engine) for model in models.values()}
        self._without_model = without_model
        self._on_record = on_record
        self._seniority = Seniority()
        self._newcomers: list[Entry] = []

    def model_named(self, name: str) -> Model | None:
        """In an upgrade, a Router may know one model where there are several, or the reverse."""
        if model := self._models.get(name):
            return model
        return next(iter(self._models.values())) if name == ONLY or ONLY in self._models else None

    def learn_names(self, key: str, engines: Iterable[EngineInfo]) -> None:
        """Notes what a model's engines call it. Its first name is the one that usage goes by."""
        model = self._models[key]
        served = [entry["id"] for e in engines for entry in e.models if not entry.get("parent")]
        if served:
            configured = names_of(model.settings.engine)
            names = [*served, *configured] if key == ONLY else [*configured, *served]
            self._names[model] = list(dict.fromkeys(names))

    # A request's messages, in the order of its life

    def hold(self, session: Session, asked: Hold) -> None:
        entry = session.entry(asked.id)
        try:
            self.limits.take(entry, asked, forced=session.is_syncing)
        except RequestError as refusal:
            entry.reject(refusal)

    def acquire(self, session: Session, asked: Acquire, now: float) -> None:
        entry = session.entry(asked.id)
        entry.asked = entry.asked or asked
        self._withdraw(entry, now)
        if (model := self.model_named(asked.model)) is None:
            return entry.reject(RequestError(Outcome.NO_ENGINE, "The model has been removed."))
        # What a Router retries, or brings to a new connection, has been let in before.
        forced = session.is_syncing or asked.attempt > 0
        try:
            self.limits.take(entry, asked, forced=forced)
            request = self._let_in(entry, model, asked, now, forced=forced)
        except RequestError as refusal:
            self.limits.leave(entry)
            return entry.reject(refusal)
        request.avoid = asked.avoid
        request.only = model.roster.engine_id_at(asked.only_url or "")
        model.scheduler.submit(request, now)
        if request is entry.first_request and not asked.overlong:
            model.controller.monitor.arrived(request)
        self.waiters[request] = entry
        self._newcomers.append(entry)
        self.due.add(model)

    def resume(self, session: Session, held: Resume, now: float) -> None:
        entry = session.entry(held.acquire.id)
        lease = entry.lease
        if not (lease and entry.url == held.url and lease in lease.engine.leases):
            self._withdraw(entry, now)
            self._adopt(entry, held, now)
        if held.answered:
            self.first_token(session, entry.id, now)

    def first_token(self, session: Session, request_id: int, now: float) -> None:
        entry = session.entries.get(request_id)
        if entry and entry.model and entry.lease and not entry.lease.answered:
            entry.model.controller.monitor.first_token(entry.lease.request, now)
            entry.model.scheduler.first_token(entry.lease, now)
            self.due.add(entry.model)

    def progress(self, session: Session, replies: Iterable[tuple[int, int]], now: float) -> None:
        for request_id, tokens in replies:
            if (entry := session.entries.get(request_id)) and entry.model and entry.lease:
                entry.model.scheduler.progress(entry.lease, tokens, now)
                self.due.add(entry.model)

    def retry(self, session: Session, retry: Retry, now: float) -> None:
        if (entry := session.entries.get(retry.id)) and entry.model:
            if retry.setback is Setback.FULL:
                entry.model.pool.report_full(entry.url, retry.retry_after)
            else:
                entry.model.pool.report_failure(entry.url)
            if entry.lease and retry.output_tokens:
                entry.model.scheduler.progress(entry.lease, retry.output_tokens, now)
            self._withdraw(entry, now)

    def finish(self, session: Session, end: Finish, now: float) -> None:
        entry = session.entries.pop(end.id, None) or Entry(session, end.id)
        written_tokens = entry.written_tokens(end, now)
        self._release(entry, end, written_tokens, now)
        record = self._record(entry, end, end.outcome, now) if end.outcome else None
        if entry.charge:
            # Without a record its Router is gone, and with it the engine's count.
            has_run = record.output_tokens is not None if record else entry.lease is not None
            prompt_tokens = end.prompt_tokens or entry.charge.prompt_tokens
            entry.charge.settle(prompt_tokens + written_tokens if has_run else 0, now)
        is_unanswered = end.outcome in _LIKELY_RETRIED and end.first_token_after is None
        if is_unanswered and entry.first_request and entry.asked and entry.asked.fingerprint:
            self._seniority.gave_up(_retry_key(entry.asked), entry.first_request.arrived_at, now)

    def suspend(self, session: Session, now: float) -> None:
        """Takes a Router's waiters out of the queues, as no grant would reach them."""
        for entry in session.entries.values():
            if entry.request in self.waiters:
                self._withdraw(entry, now)

    def dispatch(self, now: float) -> float:
        """Grants what there is room for. Returns when to call again, if nothing happens."""
        wake_at = inf
        for model in self._models.values():
            if model in self.due or model.scheduler.wake_at <= now:
                for lease in model.scheduler.dispatch(now):
                    self._grant(model, lease, now)
            wake_at = min(wake_at, model.scheduler.wake_at)
        self.due.clear()
        for entry in self._newcomers:
            if entry.request and entry.request in self.waiters:
                entry.send(Queued(entry.id, entry.request.queue_index))
        self._newcomers.clear()
        return wake_at

    def _let_in(
        self, entry: Entry, model: Model, asked: Acquire, now: float, *, forced: bool
    ) -> Request:
        """The request to schedule. The first one is charged to its tenant, or refused."""
        is_known = entry.model is model and entry.produced_tokens == asked.produced_tokens
        if entry.request and is_known:
            return entry.request
        request = Request(
            arrived_at=entry.first_request.arrived_at if entry.first_request else now - asked.age,
            # The engine's 400 costs it nothing, so the caller need not queue long to hear it.
            sizes=Sizes(1, streamed=asked.sizes.streamed) if asked.overlong else asked.sizes,
            tenant=asked.tenant,
            priority=asked.priority,
            adapter=asked.adapter,
            ttft_s=asked.ttft_s,
            tpot_s=asked.tpot_s,
        )
        if asked.produced_tokens:
            # Its first token is long out, but it must not step back as one that is too late.
            request.ttft_s = now - request.arrived_at + RESUME_WITHIN_S
        if entry.first_request is None:
            entry.asked, entry.arrived_at = asked, request.arrived_at
            entry.charge = self.quotas.charge(request, self._names[model], now, forced=forced)
            entry.first_request = request
            if asked.fingerprint:
                key = _retry_key(asked)
                request.arrived_at = self._seniority.arrival_of(key, request.arrived_at, now)
        entry.model, entry.request, entry.produced_tokens = model, request, asked.produced_tokens
        return request

    def _adopt(self, entry: Entry, held: Resume, now: float) -> None:
        """If its engine has left, the Router sees that in the state, and breaks the call off."""
        for model in self._models.values():
            if engine_id := model.roster.engine_id_at(held.url):
                request = self._let_in(entry, model, held.acquire, now, forced=True)
                lease = model.scheduler.adopt(request, engine_id, held.length, now)
                lease.admitted_at = max(now - held.age, entry.arrived_at)
                entry.hold_lease(lease, held.url)
                if not request.sizes.streamed and held.age > request.price:
                    model.scheduler.first_token(lease, now)
                return

    def _grant(self, model: Model, lease: Lease, now: float) -> None:
        entry = self.waiters.pop(lease.request)
        entry.hold_lease(lease, model.roster.url_of(lease.engine_id))
        self.limits.leave(entry)
        model.controller.monitor.admitted(lease)
        grant = Grant(
            id=entry.id,
            engine_id=lease.engine_id,
            url=entry.url,
            queue_index=lease.request.queue_index,
            policy_version=model.controller.policy_version,
            length=lease.length,
            headers=entry.charge.headers(now) if entry.charge else (),
        )
        entry.send(grant)

    def _release(self, entry: Entry, end: Finish, written_tokens: int, now: float) -> None:
        """Tells the scheduler, the monitor and the engine pool how a request ended."""
        result = RESULTS[end.outcome] if end.outcome else Result.LEFT
        ending = ENDINGS[result] if result in _JUDGES_POLICY else Ending.UNFINISHED
        # Only a whole reply, as its engine counted it, tells how long replies are.
        is_whole = result is Result.COMPLETED and not end.is_estimate
        reply_tokens = end.output_tokens if is_whole else None
        if entry.model and entry.lease:
            scheduler, on_lease = entry.model.scheduler, written_tokens - entry.produced_tokens
            # The count of a resumed stream is not of this engine's cache.
            cached_tokens = None if entry.produced_tokens else end.cached_tokens
            if reply_tokens is not None:
                scheduler.release(entry.lease, now, max(on_lease, 0), cached_tokens)
            elif on_lease > 0:
                scheduler.progress(entry.lease, on_lease, now)
        self._withdraw(entry, now)
        if not (entry.model and entry.first_request):
            return
        monitor = entry.model.controller.monitor
        monitor.ended(entry.first_request, now, reply_tokens, ending)
        if end.outcome in _ENGINE_FAULTS and end.status not in FULL_STATUSES:
            entry.model.pool.report_failure(entry.url)

    def _record(self, entry: Entry, end: Finish, outcome: Outcome, now: float) -> Record:
        model = entry.model or (None if end.model is None else self.model_named(end.model))
        totals = model.totals if model else self._without_model
        name = end.adapter or (self._names[model][0] if model else None)
        record = record_of(entry, end, outcome, name, totals.slo)
        totals.add(record, now)
        self._on_record(record)
        return record

    def _withdraw(self, entry: Entry, now: float) -> None:
        """Gives up its room, its place and its lease, whichever it has."""
        self.limits.leave(entry)
        if not (entry.model and entry.request):
            return
        if self.waiters.pop(entry.request, None):
            entry.model.scheduler.cancel(entry.request, now)
        if entry.lease:
            entry.model.scheduler.release(entry.lease, now)
        self.due.add(entry.model)


def _retry_key(asked: Acquire) -> Hashable:
    return asked.model, asked.tenant, asked.priority, asked.fingerprint
