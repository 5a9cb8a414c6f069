"""The rule: a request goes to the engine where it does the least harm, once its bid covers that.

Everything here is a query. `round.py` applies the answers.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from heapq import nsmallest
from math import inf
from operator import attrgetter
from typing import NamedTuple

from ewsjf_ray.scheduling import bids, room
from ewsjf_ray.scheduling.adapters import AdapterSlots
from ewsjf_ray.scheduling.backlog.line import Stage
from ewsjf_ray.scheduling.backlog.refusals import Refusal
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.candidates import Candidates
from ewsjf_ray.scheduling.harm import Outlook, Work, delay_harm
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority, Request, Wait
from ewsjf_ray.scheduling.traffic import Traffic

STEP_COST = 0.01
"""Of steps that are longer by one idle step. It spreads the replies over the engines."""
RECOMPUTE_COST = 0.5
"""Of spending an average request's engine time on a prefix that another engine has."""
BATCH_HEADROOM = 2
"""Times `kv_headroom`, while other requests are coming."""
QUIET_AFTER_S = 60.0
LONGEST_SLEEP_S = 0.25


class Offer(NamedTuple):
    """What one engine would do with a request."""

    engine: EngineLoad
    work: Work
    first_token_at: float
    recompute_s: float
    evicts_warm: bool
    cost: float
    """All but harm that makes one engine worse than another, in the same unit."""


@dataclass(slots=True)
class Placer:
    """Answers for one instant. `Round` tells it when an engine has changed."""

    engines: Sequence[EngineLoad]
    policy: Policy
    traffic: Traffic
    warm: WarmCache
    slots: AdapterSlots
    idle_step_s: float
    """Of a typical engine."""
    overdue_s: float | None
    """None turns harm off, and leaves the paper's rule: whatever has room is admitted."""
    now: float
    _outlooks: dict[EngineLoad, Outlook] = field(default_factory=dict)
    _quickest: list[tuple[float, str]] | None = None

    def changed(self, engine: EngineLoad) -> None:
        self._outlooks.pop(engine, None)
        self._quickest = None

    def place(
        self, candidates: Candidates, stage: Stage, barred: Collection[str], *, may_evict: bool
    ) -> Offer | Refusal:
        request = candidates.request
        offers, full, warm = self._offers(candidates, barred, may_evict=may_evict)
        covered = self._first_covered(request, stage, offers)
        if covered is None:
            return self._refusal(candidates, stage, offers, full, warm)
        if covered.recompute_s:
            until = self._waits_for_prefix_until(request, stage, covered)
            if until > self.now:
                return self._wait_for_prefix(candidates, stage, full, until)
        return self._least_harmful(offers)

    def _first_covered(self, request: Request, stage: Stage, offers: list[Offer]) -> Offer | None:
        """An offer whose harm the bid covers, if possible one that repeats no prefill."""
        for offer in sorted(offers, key=attrgetter("recompute_s", "cost")):
            bid = self._bid(request, stage, offer)
            if bid == inf or self._harm(offer, most=bid) <= bid:
                return offer
        return None

    def _least_harmful(self, offers: list[Offer]) -> Offer:
        best, least = offers[0], inf
        for offer in sorted(offers, key=attrgetter("cost")) if len(offers) > 1 else ():
            if offer.cost >= least:
                break
            if (total := offer.cost + self._harm(offer, most=least - offer.cost)) < least:
                best, least = offer, total
        return best

    def _wait_for_prefix(
        self, candidates: Candidates, stage: Stage, full: list[EngineLoad], until: float
    ) -> Refusal:
        home = candidates.home
        retry_at = self._retry_at(candidates.request, stage, [home], outbid=home not in full)
        return Refusal(
            Wait.PREFIX,
            min(until, retry_at),
            event=home.id,
            parked_for=candidates.prefix,
            full=[home.id] if home in full else [],
        )

    def _offers(
        self, candidates: Candidates, barred: Collection[str], *, may_evict: bool
    ) -> tuple[list[Offer], list[EngineLoad], list[EngineLoad]]:
        """The offers, the engines without room, and those that keep their cache warm."""
        request, now, admission = candidates.request, self.now, self.policy.admission
        prompt_tokens, output_tokens = request.sizes.prompt_tokens, self.traffic.output_tokens.value
        overhead = None if self.overdue_s is None else admission.step_overhead
        keeps_warm = self.warm.horizon > 0
        offers, full, warm = [], [], []
        for engine, match in zip(candidates.engines, candidates.matches, strict=True):
            fill = 0.0
            if keeps_warm and self.warm.is_cold(request, prompt_tokens - match.cached):
                fill = self.warm.fill(engine, request, prompt_tokens - match.cached)
                if fill > 1 and not may_evict:
                    warm.append(engine)
                    continue
            length = prompt_tokens - int(match.cached * engine.accuracy.reuse)
            new_tokens = prompt_tokens - match.held
            # An idle engine takes anything, so that what can never fit gets the engine's own 400.
            if engine.leases and not (
                engine.id not in barred
                and engine.backed_up_until <= now
                and room.has_memory(
                    engine,
                    request,
                    new_tokens,
                    output_tokens,
                    self._headroom(request, engine, new_tokens),
                    now,
                )
                and room.has_place(
                    engine, length, engine.capacity.chunk(length, request.sizes.prompts), overhead
                )
            ):
                full.append(engine)
            else:
                recompute_s = candidates.recompute_s(engine, match)
                offers.append(self._offer(request, engine, length, recompute_s, fill))
        return offers, full, warm

    def _headroom(self, request: Request, engine: EngineLoad, new_tokens: int) -> float:
        """The last free memory is kept for the requests to come that are shorter than this one."""
        most = self.policy.admission.kv_headroom
        if request.priority is Priority.BATCH:
            return BATCH_HEADROOM * most if self.traffic.quiet_for(self.now) < QUIET_AFTER_S else 0
        own = (new_tokens + self.traffic.output_tokens.value) / engine.memory.capacity
        return self.traffic.share_shorter(request.length) * min(most, room.ROOM_FOR * own)

    def _offer(
        self, request: Request, engine: EngineLoad, length: int, recompute_s: float, fill: float
    ) -> Offer:
        now, outlook = self.now, self._outlook(engine)
        prefill = engine.forecast.prefill_of(request, length, self.policy.bidding.margin, now)
        work = outlook.work_of(prefill)
        first_token_at = outlook.first_token_at(work)
        scale_s = min(request.ttft_limit, self.policy.bidding.slowdown * request.price)
        ttft_s = first_token_at - now
        if not self.policy.placement.prefix_affinity:
            ttft_s += engine.times.prefill(0, request.sizes.prompt_tokens - length)
        cost = fill + delay_harm(request) * ttft_s / scale_s
        cost += STEP_COST * outlook.decode_step_s / self.idle_step_s
        if request.has_deadline and first_token_at > request.deadline > now + request.price:
            cost += 1
        if recompute_s:
            cost += RECOMPUTE_COST * recompute_s / max(self.traffic.work_s.value, request.price)
        if request.adapter and request.adapter not in engine.active_adapters:
            cost += STEP_COST + self.slots.scarcity(self.engines)
        return Offer(engine, work, first_token_at, recompute_s, fill > 1, cost)

    def _harm(self, offer: Offer, most: float) -> float:
        """An idle engine harms no one. Counting stops once it has passed `most`."""
        if self.overdue_s is None or not offer.engine.leases:
            return 0.0
        outlook = self._outlook(offer.engine)
        harm = outlook.harm_to_prefills(offer.work)
        if harm <= most:
            harm += outlook.harm_to_arrivals(offer.work, self._quickest_step_beside(offer.engine))
        if harm <= most:
            harm += outlook.harm_to_replies(offer.work)
        return harm

    def _bid(self, request: Request, stage: Stage, offer: Offer) -> float:
        if self.overdue_s is None or stage is Stage.OVERDUE:
            return inf
        rules, now = self.policy.bidding, self.now
        if request.priority is Priority.BATCH and (stage is Stage.LATE or not request.has_deadline):
            return bids.BATCH_BID
        if not request.has_deadline:
            return bids.bid_without_deadline(request, now)
        if stage is Stage.LATE:
            return bids.bid_late(now - request.arrived_at, self.overdue_s, rules)
        if offer.first_token_at > request.deadline:
            # It would miss here, and may yet find an engine where it does not.
            return -1 if offer.engine.forecast.prefills else bids.LEAST_BID
        ttft_s = offer.first_token_at - now
        return bids.bid_on_time(request, ttft_s, self.idle_step_s, rules, now)

    def _waits_for_prefix_until(self, request: Request, stage: Stage, elsewhere: Offer) -> float:
        """Counted from when it first did so, since in a backlog every request has waited long."""
        worth_s = self.policy.placement.affinity_weight * elsewhere.recompute_s
        if request.priority is Priority.BATCH and elsewhere.engine.leases:
            # It is in no hurry, and another line can use that engine.
            worth_s = inf
        until = min(request.wants_prefix_since, self.now) + min(worth_s, self.overdue_s or inf)
        if request.has_deadline and stage is Stage.ON_TIME:
            aim = request.arrived_at + self.policy.bidding.margin * request.ttft_limit
            if elsewhere.first_token_at <= request.deadline:
                until = min(until, self.now + aim - elsewhere.first_token_at - self.idle_step_s)
        return until

    def _refusal(
        self,
        candidates: Candidates,
        stage: Stage,
        outbid: list[Offer],
        full: list[EngineLoad],
        warm: list[EngineLoad],
    ) -> Refusal:
        request = candidates.request
        engines = [*full, *(offer.engine for offer in outbid)]
        retry_at = self._retry_at(request, stage, engines, outbid=bool(outbid))
        if warm:
            retry_at = min(retry_at, *map(self.warm.cools_at, warm), self.now + 1)
            if self.warm.rotates_at > self.now:
                retry_at = min(retry_at, self.warm.rotates_at)
        cause = Wait.HARM if outbid else Wait.ROOM if full else Wait.COLD
        parked_for: Hashable = candidates.own_reason
        if warm and self.warm.is_cold(request, request.length):
            parked_for = Wait.COLD
        return Refusal(
            cause,
            retry_at if retry_at > self.now else self.now + LONGEST_SLEEP_S,
            parked_for=parked_for,
            full=[engine.id for engine in sorted(full, key=self._used_share)]
            if stage is Stage.OVERDUE
            else (),
            wants_any_engine=len(engines) == len(self.engines),
        )

    def _retry_at(
        self, request: Request, stage: Stage, engines: Sequence[EngineLoad], *, outbid: bool
    ) -> float:
        """When a prefill next moves on, or sooner if its rising bid may be enough."""
        now, sleep_s = self.now, 4 * LONGEST_SLEEP_S
        if outbid:
            urgency_s = inf
            if stage is Stage.ON_TIME and request.has_deadline:
                urgency_s = request.deadline - now - request.price
            elif stage is Stage.ON_TIME:
                urgency_s = max(request.ttft_limit, now - request.arrived_at)
            sleep_s = max(min(urgency_s / 8, LONGEST_SLEEP_S), 2 * self.idle_step_s)
        changes = (engine.forecast.changes_at for engine in engines)
        return min([now + sleep_s, *(at for at in changes if at > now)])

    def _used_share(self, engine: EngineLoad) -> float:
        return engine.kv_used(self.now) / engine.memory.capacity

    def _outlook(self, engine: EngineLoad) -> Outlook:
        if (outlook := self._outlooks.get(engine)) is None:
            outlook = Outlook(engine, self.traffic, self.policy.bidding, self.now)
            self._outlooks[engine] = outlook
        return outlook

    def _quickest_step_beside(self, engine: EngineLoad) -> float:
        if self._quickest is None:
            steps = (
                (self._outlook(each).felt_step_s, each.id)
                for each in self.engines
                if each.sequences < each.capacity.max_num_seqs and self._used_share(each) < 0.99
            )
            self._quickest = nsmallest(2, steps)
        return next((step_s for step_s, other in self._quickest if other != engine.id), inf)
