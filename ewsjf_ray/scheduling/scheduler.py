"""The tactical loop. The queue manager and the simulator both drive this class.

After any event (a submission, a first token, a release, a change of engines or policy), call
`dispatch`. If no event comes sooner, call it again at `wake_at`.
"""

import logging
from collections.abc import Iterable, Mapping
from math import inf

from ewsjf_ray.scheduling import pricing
from ewsjf_ray.scheduling.adapters import AdapterSlots
from ewsjf_ray.scheduling.backlog.backlog import Backlog
from ewsjf_ray.scheduling.backlog.ordering import BASELINES
from ewsjf_ray.scheduling.backlog.queues import QueueSet, Span
from ewsjf_ray.scheduling.backlog.refusals import ANY_ENGINE, LORA_SLOTS
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.candidates import Candidates
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.demand import Demand, DemandMeter
from ewsjf_ray.scheduling.engine.memory import Reading
from ewsjf_ray.scheduling.guard import Guard, Reservation
from ewsjf_ray.scheduling.leases import EngineLoad, Lease
from ewsjf_ray.scheduling.objective import NO_OBJECTIVE, Slo
from ewsjf_ray.scheduling.offers import Market
from ewsjf_ray.scheduling.placement import Placer
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority, Request, Wait
from ewsjf_ray.scheduling.round import Round
from ewsjf_ray.scheduling.snapshot import Snapshot, cache_state, engine_state, queue_state
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.scheduling.traffic import Traffic

logger = logging.getLogger("ray.serve")

TIDY_EVERY_S = 1.0
PRIOR = StepTimes(0.019, 1.2e-4, 8e-9, 1e-4, 5.5e-7)
"""Roughly Llama-2-13B on one A100, for a scheduler that is given no other."""


class Scheduler:
    def __init__(self, policy: Policy, ordering: str = "ewsjf") -> None:
        self.slo = Slo()
        self.guard: Guard | None = Guard()
        self.wake_at = inf
        self.engines: dict[str, EngineLoad] = {}
        self.contexts_differ = False
        self.backlog = Backlog(QueueSet(policy))
        self.reservation: Reservation | None = None
        self.traffic = Traffic()
        self.warm = WarmCache()
        self.slots = AdapterSlots()
        self.meter = DemandMeter()
        self.times = self._prior = PRIOR
        """Of a typical engine. Prices are in these."""
        self._chunk = 2048
        self._serial = 0
        self._tidy_at = -inf
        self.policy = policy
        self.set_ordering(ordering, 0.0)

    # Requests

    @property
    def waiting(self) -> int:
        return len(self.backlog)

    @property
    def in_flight(self) -> int:
        return sum(len(engine.leases) for engine in self.engines.values())

    def waiting_for_adapter(self, name: str) -> int:
        return self.backlog.adapters[name]

    def submit(self, request: Request, now: float) -> None:
        """To retry a request, release its lease and submit it again: it keeps its age."""
        taking = self._taking(now)
        length = request.sizes.prompt_tokens
        if request.sizes.blocks and taking:
            affinity = self.in_force.placement.prefix_affinity
            length = Candidates(request, taking, is_confined=False, affinity=affinity).length
        self._set_terms(request, length)
        request.waiting_for, request.waiting_since = Wait.TURN if taking else Wait.ENGINE, now
        work_s = self.work_s(request)
        if request.priority is not Priority.BATCH:
            self.traffic.arrived(pricing.as_arrival(request, self._chunk, self.times, now), work_s)
            self.meter.arrived(work_s, now)
            self.warm.reuse.asked_for(request, now)
            self.warm.starts_awaiting(request, (engine.cache for engine in taking))
        if request.adapter:
            self.slots.asked_for(request.adapter)
        self.backlog.add(request, work_s, now)
        if not self._weighs_harm:
            # Nothing may pass a request that lacks room, so that one is offered again first.
            self.backlog.refusals.wake_all()

    def adopt(self, request: Request, engine_id: str, length: int, now: float) -> Lease:
        """Takes over a lease that another scheduler gave, whether or not there is room."""
        self._set_terms(request, min(max(length, 1), request.sizes.prompt_tokens))
        engine = self.engines[engine_id]
        engine.advance(now)
        lease = Lease(request, engine, now, request.length, prefill_ends_at=now + request.price)
        margin = self.in_force.bidding.margin
        engine.take(lease, engine.forecast.prefill_of(request, lease.length, margin, now))
        # Our mirror never saw what that engine had cached, so this reply can teach it nothing.
        lease.expected = None
        return lease

    def cancel(self, request: Request, now: float) -> bool:
        """False if the request is not waiting."""
        if request not in self.backlog:
            return False
        self.backlog.remove(request, now)
        self.warm.stops_awaiting(request)
        # It may have held others up, with the reservation or a claim to a slot.
        self.backlog.refusals.wake_all()
        return True

    def first_token(self, lease: Lease, now: float) -> None:
        lease.engine.first_token(lease, now)
        self._engine_changed(lease.engine)

    def progress(self, lease: Lease, output_tokens: int, now: float) -> None:
        """Takes a stream's tokens so far, over all its sequences."""
        if lease in lease.engine.leases:
            self._charge_output(lease, output_tokens)
            lease.engine.advance(now)
            lease.engine.forecast.progress(lease.request, output_tokens)

    def release(
        self,
        lease: Lease,
        now: float,
        output_tokens: int | None = None,
        cached_tokens: int | None = None,
    ) -> None:
        """Pass `output_tokens` only if the request ran to its end, and `cached_tokens` only as the
        engine's own count. A second call does nothing."""
        request, engine = lease.request, lease.engine
        if lease not in engine.leases:
            return
        if output_tokens is not None:
            lease.answered = True
            self._charge_output(lease, output_tokens)
            self.traffic.output_tokens.add(output_tokens / request.sizes.sequences)
        if cached_tokens is not None and lease.expected:
            engine.accuracy.learn(lease.expected, request.sizes.prompt_tokens, cached_tokens)
        idle = engine.give_back(lease, now)
        if output_tokens is not None and request.priority is not Priority.BATCH:
            self.warm.reuse.ended(
                request,
                idle,
                output_tokens,
                cache_tokens=engine.cache_tokens,
                engines=max(len(self.engines), 1),
                times=self.times,
                now=now,
            )
        self._engine_changed(engine)
        if request.adapter:
            self.backlog.refusals.wake_for(LORA_SLOTS)

    def dispatch(self, now: float) -> list[Lease]:
        """Admits every request whose bid covers its harm on an engine with room."""
        backlog, guard = self.backlog, self.guard if self._weighs_harm else None
        if now >= self._tidy_at:
            self._tidy(now)
        overdue_s = guard.overdue_s if guard else inf
        overdue_at = backlog.mark_overdue(overdue_s, now)
        backlog.refusals.wake_due(now)
        leases = self._run_round(overdue_s, now) if any(backlog.refusals.open.values()) else []
        self.wake_at = inf
        if backlog:
            pauses = (
                each.paused_until for each in self.engines.values() if each.paused_until > now
            )
            self.wake_at = min(backlog.refusals.next_alarm(), overdue_at, self._tidy_at, *pauses)
        return leases

    def work_s(self, request: Request) -> float:
        return pricing.engine_seconds(request, self.traffic.expected_output(request), self.times)

    def demand(self, now: float) -> Demand:
        return self.meter.read(self.backlog.work_s, now)

    def _run_round(self, overdue_s: float, now: float) -> list[Lease]:
        if not (taking := self._taking(now)):
            return []
        for engine in taking:
            engine.advance(now)
            if self.warm.horizon:
                self.warm.refresh(engine, now)
        self.slots.drop_settled_claims(self.backlog, taking)
        if self.reservation and not self.reservation.line.size:
            self.reservation = None
        market = Market(
            engines=taking,
            policy=self.in_force,
            traffic=self.traffic,
            warm=self.warm,
            slots=self.slots,
            idle_step_s=self.times.idle_step_s,
            weighs_harm=self._weighs_harm,
            now=now,
        )
        this_round = Round(self, Placer(market, overdue_s))
        try:
            this_round.run()
        except Exception:
            if not this_round.leases:
                raise
            logger.exception("A round failed. The leases that it had given stand.")
        return this_round.leases

    def _set_terms(self, request: Request, length: int) -> None:
        """Gives a request its length, its price and its objective."""
        self._serial += 1
        request.serial = request.serial or self._serial
        pricing.set_length(request, length, self.times)
        asked = self.slo.objective_of(request) if self._weighs_harm else NO_OBJECTIVE
        pricing.set_objective(request, asked, self.in_force.bidding.slowdown, self.times)

    def _charge_output(self, lease: Lease, output_tokens: int) -> None:
        if (more := output_tokens - lease.output_tokens) > 0:
            lease.output_tokens = output_tokens
            tenants = self.backlog.tenants[lease.request.priority]
            tenants.charge(lease.request.tenant, output_tokens=more)

    def _tidy(self, now: float) -> None:
        self._tidy_at = now + TIDY_EVERY_S
        self.backlog.queues.remove_empty(now)
        for tenants in self.backlog.tenants.values():
            tenants.forget_idle()
        # Settings and adapters change without an event, and readings expire.
        self.backlog.refusals.wake_all()

    # Engines

    @property
    def prior(self) -> StepTimes:
        """For engines that join without one of their own."""
        return self._prior

    @prior.setter
    def prior(self, times: StepTimes) -> None:
        self._prior = times
        self._engines_changed()

    def add_engine(
        self, engine_id: str, capacity: Capacity, prior: StepTimes | None = None
    ) -> None:
        """A restarted engine is a new engine: leases from its last life no longer count."""
        engine = EngineLoad(engine_id, capacity, prior or self._prior)
        twins = (each for each in self.engines.values() if each.prior == engine.prior)
        if twin := max(twins, key=lambda each: each.answers, default=None):
            engine.forecast.times = twin.times
        self.engines[engine_id] = engine
        self._engines_changed()

    def pause_engine(self, engine_id: str, until: float) -> None:
        """It gets no new request until then. Its leases stay."""
        if engine := self.engines.get(engine_id):
            engine.paused_until = until
            self._engines_changed()

    def remove_engine(self, engine_id: str) -> None:
        self.engines.pop(engine_id, None)
        self._engines_changed()

    def set_step_times(self, engine_id: str, times: StepTimes) -> None:
        self.engines[engine_id].forecast.times = times
        self._engines_changed()

    def correct_engine(self, engine_id: str, kv_usage: float, waiting: int, now: float) -> None:
        """Takes vLLM's `kv_cache_usage_perc` (0 to 1) and `num_requests_waiting`."""
        engine = self.engines.get(engine_id)
        if engine and engine.correct(Reading(kv_usage, waiting), now):
            self._engine_changed(engine)

    def _taking(self, now: float) -> list[EngineLoad]:
        for engine in self.engines.values():
            if 0 < engine.paused_until <= now:
                engine.paused_until = -inf
                self.backlog.refusals.wake_all()
        return [engine for engine in self.engines.values() if engine.paused_until <= now]

    def _engine_changed(self, engine: EngineLoad) -> None:
        self.backlog.refusals.wake_for(ANY_ENGINE)
        self.backlog.refusals.wake_for(engine.id)

    def _engines_changed(self) -> None:
        engines = sorted(self.engines.values(), key=lambda each: each.times.prefill(0, 1024))
        typical = engines[(len(engines) - 1) // 2] if engines else None
        self.times = typical.times if typical else self._prior
        if typical:
            self._chunk = typical.capacity.chunk(typical.capacity.max_num_batched_tokens)
        self.contexts_differ = len({engine.capacity.max_model_len for engine in engines}) > 1
        self.backlog.refusals.wake_all()

    # Policy

    @property
    def spans(self) -> list[Span]:
        """The learned queues that are still there, without bubbles."""
        return [queue.span for queue in self.backlog.queues.queues if not queue.bubble]

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self.in_force = policy if self._weighs_harm else policy.as_published()
        self.backlog.queues.set_policy(self.in_force)
        self.warm.rules = self.in_force.cache
        self.backlog.refusals.wake_all()

    def set_ordering(self, ordering: str, now: float) -> None:
        self._weighs_harm = ordering == "ewsjf"
        self.backlog.baseline = BASELINES.get(ordering)
        self.set_policy(self.policy)
        for request in self.backlog:
            request.has_deadline &= self._weighs_harm
        self.repartition(self.spans, now)

    def set_tenant_weights(self, weights: Mapping[str, float]) -> None:
        for tenants in self.backlog.tenants.values():
            tenants.set_weights(weights)

    def repartition(self, spans: Iterable[Span], now: float) -> None:
        """Replaces the queues. Waiting requests move over with their age kept."""
        self.backlog.refile(spans, now)

    def snapshot(self, now: float) -> Snapshot:
        for engine in self.engines.values():
            engine.advance(now)
            self.warm.refresh(engine, now)
        engines = [engine_state(engine, self.warm, now) for engine in self.engines.values()]
        queues = [queue_state(queue, now) for queue in self.backlog.queues.queues]
        cache = cache_state(self.warm, self.backlog, engines)
        return Snapshot(self.waiting, self.in_flight, queues, engines, cache)
