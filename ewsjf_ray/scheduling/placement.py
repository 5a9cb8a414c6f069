"""The rule: a request goes to the engine where it does the least harm, once its bid covers that.

Everything here is a query. `round.py` applies the answers.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from math import inf
from operator import attrgetter

from ewsjf_ray.scheduling import bids
from ewsjf_ray.scheduling.backlog.line import Stage
from ewsjf_ray.scheduling.backlog.refusals import Refusal
from ewsjf_ray.scheduling.candidates import Candidates
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.offers import Answers, Market, Offer
from ewsjf_ray.scheduling.request import Priority, Request, Wait

SHORTEST_SLEEP_S = 0.001
LONGEST_SLEEP_S = 0.25
"""For a request that was outbid. One with less time to spare is offered again sooner."""
OFFERS_IN_SPARE_TIME = 8


@dataclass(slots=True)
class Placer:
    market: Market
    overdue_s: float

    def place(
        self, candidates: Candidates, stage: Stage, barred: Collection[str], *, may_evict: bool
    ) -> Offer | Refusal:
        request = candidates.request
        answers = self.market.ask(candidates, barred, may_evict=may_evict)
        covered = self._first_covered(request, stage, answers.offers)
        if covered is None:
            return self._refusal(candidates, stage, answers)
        if covered.recompute_s:
            until = self._waits_for_prefix_until(request, stage, covered)
            if until > self.market.now:
                return self._wait_for_prefix(candidates, stage, answers, until)
        return self._least_harmful(answers.offers)

    def _first_covered(self, request: Request, stage: Stage, offers: list[Offer]) -> Offer | None:
        """An offer whose harm the bid covers, if possible one that repeats no prefill."""
        for offer in sorted(offers, key=attrgetter("recompute_s", "cost")):
            bid = self._bid(request, stage, offer)
            if bid == inf or self.market.harm(offer, most=bid) <= bid:
                return offer
        return None

    def _least_harmful(self, offers: list[Offer]) -> Offer:
        best, least = offers[0], inf
        for offer in sorted(offers, key=attrgetter("cost")) if len(offers) > 1 else ():
            if offer.cost >= least:
                break
            if (total := offer.cost + self.market.harm(offer, most=least - offer.cost)) < least:
                best, least = offer, total
        return best

    def _bid(self, request: Request, stage: Stage, offer: Offer) -> float:
        market = self.market
        if not market.weighs_harm or stage is Stage.OVERDUE:
            return inf
        if request.priority is Priority.BATCH and (stage is Stage.LATE or not request.has_deadline):
            return bids.BATCH_BID
        if not request.has_deadline:
            return bids.bid_without_deadline(request, market.now)
        rules = market.policy.bidding
        if stage is Stage.LATE:
            return bids.bid_late(market.now - request.arrived_at, self.overdue_s, rules)
        if offer.first_token_at > request.deadline:
            # It would miss here. If that is for a prefill ahead of it, it may yet do better.
            return -inf if offer.engine.forecast.prefills else bids.LEAST_BID
        ttft_s = offer.first_token_at - market.now
        return bids.bid_on_time(request, ttft_s, market.idle_step_s, rules, market.now)

    def _waits_for_prefix_until(self, request: Request, stage: Stage, elsewhere: Offer) -> float:
        """Until when it would rather wait for the engine with its prefix than go `elsewhere`.

        It counts from when it first chose to, since in a backlog every request has waited long.
        """
        now, policy = self.market.now, self.market.policy
        worth_s = policy.placement.affinity_weight * elsewhere.recompute_s
        if request.priority is Priority.BATCH and elsewhere.engine.leases:
            # It is in no hurry, and another line can use that engine.
            worth_s = inf
        until = min(request.wants_prefix_since, now) + min(worth_s, self.overdue_s)
        could_be_on_time = stage is Stage.ON_TIME and elsewhere.first_token_at <= request.deadline
        if request.has_deadline and could_be_on_time:
            aim = request.arrived_at + policy.bidding.margin * request.ttft_limit
            until = min(until, now + aim - elsewhere.first_token_at - self.market.idle_step_s)
        return until

    def _wait_for_prefix(
        self, candidates: Candidates, stage: Stage, answers: Answers, until: float
    ) -> Refusal:
        home = candidates.home
        is_full = home in answers.full
        retry_at = self._retry_at(candidates.request, stage, [home], was_outbid=not is_full)
        return Refusal(
            Wait.PREFIX,
            min(until, retry_at),
            event=home.id,
            parked_for=candidates.prefix,
            full=[home.id] if is_full else [],
        )

    def _refusal(self, candidates: Candidates, stage: Stage, answers: Answers) -> Refusal:
        market, request = self.market, candidates.request
        offers, full, warm = answers
        engines = [*full, *(offer.engine for offer in offers)]
        retry_at = self._retry_at(request, stage, engines, was_outbid=bool(offers))
        parked_for: Hashable = candidates.own_reason
        if warm:
            changes = (market.warm.rotates_at, *map(market.warm.cools_at, warm))
            retry_at = min([retry_at, *(at for at in changes if at > market.now)])
            if market.warm.is_cold(request, request.length):
                parked_for = Wait.COLD
        emptiest_first = sorted(full, key=market.used_share) if stage is Stage.OVERDUE else ()
        return Refusal(
            Wait.HARM if offers else Wait.ROOM if full else Wait.COLD,
            retry_at,
            parked_for=parked_for,
            full=[engine.id for engine in emptiest_first],
            wants_any_engine=not warm and len(candidates.engines) == len(market.engines),
        )

    def _retry_at(
        self, request: Request, stage: Stage, engines: Sequence[EngineLoad], *, was_outbid: bool
    ) -> float:
        """When a prefill on those engines next moves on, or sooner if its bid may then suffice."""
        now, sleep_s = self.market.now, inf
        if was_outbid:
            spare_s = inf
            if stage is Stage.ON_TIME and request.has_deadline:
                spare_s = request.deadline - now - request.price
            elif stage is Stage.ON_TIME:
                spare_s = max(request.ttft_limit, now - request.arrived_at)
            sleep_s = min(spare_s / OFFERS_IN_SPARE_TIME, LONGEST_SLEEP_S)
            sleep_s = max(sleep_s, 2 * self.market.idle_step_s)
        changes = (engine.forecast.changes_at for engine in engines)
        return max(min([now + sleep_s, *changes]), now + SHORTEST_SLEEP_S)
