"""Algorithm 1: one pass over the backlog, at one instant, until nothing more can be admitted."""

from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING

from ewsjf_ray.scheduling.backlog.line import Line, LineKey, Stage
from ewsjf_ray.scheduling.backlog.refusals import LORA_SLOTS, Refusal
from ewsjf_ray.scheduling.candidates import Candidates, able_to_run
from ewsjf_ray.scheduling.guard import Reservation
from ewsjf_ray.scheduling.leases import EngineLoad, Lease
from ewsjf_ray.scheduling.offers import Offer
from ewsjf_ray.scheduling.placement import Placer
from ewsjf_ray.scheduling.pricing import set_length
from ewsjf_ray.scheduling.request import Priority, Request, Wait

if TYPE_CHECKING:
    from ewsjf_ray.scheduling.scheduler import Scheduler

PRICES_BEFORE_ROTATION = 2
"""A cold request waits this many times its own prefill for room before it may evict."""


class Round:
    def __init__(self, scheduler: "Scheduler", placer: Placer) -> None:
        self.leases: list[Lease] = []
        self._scheduler = scheduler
        self._backlog = scheduler.backlog
        self._placer = placer
        self._market = placer.market
        self._now = placer.market.now
        self._no_room: tuple[float, Refusal] | None = None
        """The least length that has found no room, so that no longer one need be offered."""

    def run(self) -> None:
        refusals = self._backlog.refusals
        for priority, open_lines in refusals.open.items():
            if open_lines and refusals.holds_back(priority):
                return
            self._no_room = None
            while open_lines:
                self._build_batches(sorted(open_lines, key=self._rank))

    def _build_batches(self, lines: list[Line]) -> None:
        """Greedy fill from the queue with the best score, then backfill from its neighbours.

        Backfill starts only once the best queue is empty, so it never takes the winner's room. An
        admission may change the order, so this returns after the first batch that has one.
        """
        for primary in lines:
            if primary.size and self._fill_from(primary):
                if not primary.size:
                    for neighbour in self._backlog.open_beside(primary):
                        self._fill_from(neighbour)
                return

    def _rank(self, line: Line) -> tuple[int, int, Stage, float]:
        """Tenants take turns. Overdue requests go before all that have no credit to pass them.
        Then those on time go before the late, and Eq. 1 decides."""
        head, stage = line.head, line.key.stage
        turn = self._backlog.turns_ahead(head)
        if stage is Stage.OVERDUE:
            return turn, 0, stage, head.arrived_at
        after_overdue = -1 if self._has_credit(head) else 1
        if line.key.priority is Priority.BATCH and not self._backlog.baseline:
            return turn, after_overdue, stage, head.serial
        return turn, after_overdue, stage, -self._backlog.score(head, self._now)

    def _fill_from(self, line: Line) -> bool:
        """Offers its requests until one is refused, or it is another's turn. True if any went."""
        backlog, admitted = self._backlog, False
        is_contested = line.has_several_tenants or self._scheduler.reservation
        is_greedy = not (backlog.baseline or line.key.band is None or is_contested)
        while line.size and line in backlog.refusals.open[line.key.priority]:
            request = line.head
            if admitted and (not is_greedy or backlog.turns_ahead(request)):
                break
            admitted |= self._offer(line, request)
        return admitted

    def _offer(self, line: Line, request: Request) -> bool:
        """Admits the head of a line, or moves it to another, or puts the line to sleep."""
        scheduler, now, stage = self._scheduler, self._now, line.key.stage
        if self._no_room and request.length >= self._no_room[0] and stage is not Stage.OVERDUE:
            request.waits_for(Wait.ROOM, now)
            self._backlog.refusals.refuse(line, self._no_room[1])
            return False

        candidates = self._candidates(request, stage)
        if isinstance(candidates, Refusal):
            self._turn_away(line, request, candidates)
            return False
        if has_moved := candidates.length != request.length:
            set_length(request, candidates.length, scheduler.times)
        if stage is Stage.ON_TIME and self._is_late(request):
            if request.priority is not Priority.BATCH:
                scheduler.meter.stepped_back(now)
            self._backlog.move(request, Stage.LATE, line.key.parked_for, now)
            return False

        answer = self._placer.place(
            candidates, stage, self._barred(line, request), may_evict=self._may_evict(line, request)
        )
        if isinstance(answer, Refusal):
            self._turn_away(line, request, answer, has_moved=has_moved)
            return False
        self._admit(line, request, answer)
        return True

    def _candidates(self, request: Request, stage: Stage) -> Candidates | Refusal:
        scheduler, taking = self._scheduler, self._market.engines
        engines = taking
        if request.adapter or request.only or request.avoid or scheduler.contexts_differ:
            engines = able_to_run(request, taking, scheduler.engines.values())
        if not engines:
            return Refusal(Wait.ENGINE, parked_for=(Wait.ENGINE, request.adapter))
        if request.adapter:
            if not (with_slot := scheduler.slots.open_to(request, engines)):
                return self._claim_slot(request, request.adapter, stage, engines)
            engines = with_slot
        return Candidates(
            request,
            engines,
            is_confined=len(engines) < len(taking),
            affinity=scheduler.in_force.placement.prefix_affinity,
        )

    def _claim_slot(
        self, request: Request, adapter: str, stage: Stage, engines: Sequence[EngineLoad]
    ) -> Refusal:
        slots, traffic = self._scheduler.slots, self._scheduler.traffic
        reply_s = traffic.output_tokens.value * engines[0].forecast.decode_step_s
        retry_at = slots.claim(
            request,
            engines,
            patient_until=request.arrived_at + reply_s,
            now=self._now,
            is_overdue=stage is Stage.OVERDUE,
        )
        engine = slots.claimed_engine(adapter)
        full = [engine.id] if engine else []
        return Refusal(Wait.ADAPTER, retry_at, LORA_SLOTS, (Wait.ADAPTER, adapter), full)

    def _is_late(self, request: Request) -> bool:
        """Whether it would miss even on an engine that had only one step to finish first."""
        least_s = request.price + self._market.idle_step_s
        return request.has_deadline and self._now + least_s > request.deadline

    def _admit(self, line: Line, request: Request, offer: Offer) -> None:
        scheduler, engine, now = self._scheduler, offer.engine, self._now
        promoted = line.key.stage is Stage.OVERDUE or offer.evicts_warm
        lease = Lease(request, engine, now, offer.work.prefill.left, offer.first_token_at, promoted)
        self._backlog.tenants[request.priority].charge(request.tenant, prompt_tokens=lease.length)
        self._backlog.remove(request, now)
        engine.take(lease, offer.work.prefill)
        self.leases.append(lease)

        self._market.changed(engine)
        scheduler.warm.stops_awaiting(request)
        if request.adapter:
            scheduler.slots.drop_settled_claims(self._backlog, self._market.engines)
            self._backlog.refusals.wake_for(LORA_SLOTS)
        if guard := scheduler.guard:
            if offer.evicts_warm:
                share = guard.rotation_share * scheduler.in_force.cache.rotation_boost
                scheduler.warm.rotated(request.price / (share * len(self._market.engines)), now)
            if reservation := scheduler.reservation:
                reservation.count(line, scheduler.work_s(request), guard, len(self._market.engines))
                if line is reservation.line:
                    self._release_engines(reservation)

    def _turn_away(
        self, line: Line, request: Request, refusal: Refusal, *, has_moved: bool = False
    ) -> None:
        backlog, now = self._backlog, self._now
        request.waits_for(refusal.cause, now)
        if refusal.cause is Wait.PREFIX:
            request.wants_prefix_since = min(request.wants_prefix_since, now)
        if refusal.parked_for is Wait.COLD:
            self._scheduler.warm.stops_awaiting(request)
        if has_moved or refusal.parked_for != line.key.parked_for:
            line = backlog.move(request, line.key.stage, refusal.parked_for, now)
        if line.head is not request:
            return
        backlog.refusals.refuse(line, refusal)
        if line.key.stage is Stage.OVERDUE:
            self._reserve(line, refusal)
        elif refusal.cause is Wait.ROOM and refusal.parked_for is None:
            # As published, nothing passes a request that lacks room.
            length = request.length if self._market.weighs_harm else -inf
            self._no_room = (length, refusal)

    # The guard

    def _reserve(self, line: Line, refusal: Refusal) -> None:
        """The reservation goes to the first overdue line in turn whose head lacks room."""
        scheduler = self._scheduler
        held = scheduler.reservation
        if not refusal.full or not scheduler.guard:
            if held and held.line is line:
                scheduler.reservation = None
                self._release_engines(held)
            return
        if held is None or not held.line.size:
            held = scheduler.reservation = Reservation(line, debt_s=held.debt_s if held else 0.0)
        elif held.line is not line:
            if self._seniority(held.line) <= self._seniority(line):
                return
            held.line = line
        held.keep(refusal.full, scheduler.guard, len(self._market.engines), self._now)

    def _seniority(self, line: Line) -> tuple[Priority, int, float]:
        return line.key.priority, self._backlog.turns_ahead(line.head), line.head.arrived_at

    def _release_engines(self, reservation: Reservation) -> None:
        reservation.release()
        self._no_room = None
        self._backlog.refusals.wake_all()

    def _barred(self, line: Line, request: Request) -> Sequence[str]:
        """The reserved engines, unless this request may pass."""
        held = self._scheduler.reservation
        if not held or not held.engines or not held.line.size or line is held.line:
            return ()
        own_turn = (request.priority, self._backlog.turns_ahead(request))
        holders_turn = self._seniority(held.line)[:2]
        passes = self._has_credit(request) if own_turn == holders_turn else own_turn < holders_turn
        return () if passes else held.engines

    def _has_credit(self, request: Request) -> bool:
        held, guard = self._scheduler.reservation, self._scheduler.guard
        if not held or not guard:
            return False
        share_shorter = self._scheduler.traffic.share_shorter(request.length)
        return held.lets_pass(share_shorter, guard, self._now)

    def _may_evict(self, line: Line, request: Request) -> bool:
        """Whether it is this cold request's turn to be rotated in, at the cost of warm contexts."""
        warm = self._scheduler.warm
        if not warm.horizon or warm.rotates_at > self._now or request.priority is Priority.BATCH:
            return False
        has_waited = self._now >= request.arrived_at + PRICES_BEFORE_ROTATION * request.price
        if line.key.parked_for is not Wait.COLD or not has_waited:
            return False
        older = (stage for stage in Stage if stage > line.key.stage)
        keys = (LineKey(request.priority, stage, None, Wait.COLD) for stage in older)
        return not any(map(self._backlog.has_line, keys))
