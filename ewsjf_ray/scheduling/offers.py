"""What each engine would do with a request, and the harm of that."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from heapq import nsmallest
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling import room
from ewsjf_ray.scheduling.adapters import AdapterSlots
from ewsjf_ray.scheduling.cache.mirror import Match
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.candidates import Candidates
from ewsjf_ray.scheduling.harm import Outlook, Work, delay_harm
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority, Request
from ewsjf_ray.scheduling.traffic import Traffic

STEP_COST = 0.01
"""Of steps that are longer by one idle step. It spreads the replies over the engines."""
RECOMPUTE_COST = 0.5
"""Of spending an average request's engine time on a prefix that another engine has."""
BATCH_HEADROOM = 2
"""Times `kv_headroom`, until no other request has come for `QUIET_AFTER_S`."""
QUIET_AFTER_S = 60.0
FEW = 4
"""Of many engines, only this many of the least busy and of the best cached make an offer."""


class Opening(NamedTuple):
    """An engine with room."""

    engine: EngineLoad
    match: Match
    length: int
    """What it would compute."""
    fill: float
    """As `WarmCache.fill` gives it for a cold request, and 0 for any other."""


class Offer(NamedTuple):
    engine: EngineLoad
    work: Work
    first_token_at: float
    recompute_s: float
    evicts_warm: bool
    cost: float
    """All but harm that makes one engine worse than another, in the same unit."""


class Answers(NamedTuple):
    offers: list[Offer]
    full: list[EngineLoad]
    """The engines without room."""
    warm: list[EngineLoad]
    """Those where it would evict warm contexts."""


@dataclass(slots=True)
class Market:
    """The engines that take requests, at one instant. It changes none of them."""

    engines: Sequence[EngineLoad]
    policy: Policy
    traffic: Traffic
    warm: WarmCache
    slots: AdapterSlots
    idle_step_s: float
    """Of a typical engine."""
    weighs_harm: bool
    """Without it, the paper's rule is left: whatever has room is admitted."""
    now: float
    _outlooks: dict[EngineLoad, Outlook] = field(default_factory=dict)
    _quickest: list[tuple[float, str]] | None = None

    def changed(self, engine: EngineLoad) -> None:
        """Forgets what was worked out about an engine that has since taken a request."""
        self._outlooks.pop(engine, None)
        self._quickest = None

    def ask(self, candidates: Candidates, barred: Collection[str], *, may_evict: bool) -> Answers:
        request, keeps_warm = candidates.request, self.warm.horizon > 0
        prompt_tokens = request.sizes.prompt_tokens
        share_shorter = self.traffic.share_shorter(request.length)
        openings, full, warm = [], [], []
        for engine, match in zip(candidates.engines, candidates.matches, strict=True):
            fill = 0.0
            if keeps_warm and self.warm.is_cold(request, prompt_tokens - match.cached):
                fill = self.warm.fill(engine, request, prompt_tokens - match.cached)
            length = prompt_tokens - int(match.cached * engine.accuracy.reuse)
            if fill > 1 and not may_evict:
                warm.append(engine)
            # An idle engine takes anything, so that what can never fit gets the engine's own 400.
            elif not engine.leases or (
                engine.id not in barred
                and self._has_room(engine, request, length, match, share_shorter)
            ):
                openings.append(Opening(engine, match, length, fill))
            else:
                full.append(engine)
        return Answers([self._offer(candidates, each) for each in _best_few(openings)], full, warm)

    def harm(self, offer: Offer, most: float) -> float:
        """Counting stops once it has passed `most`. An idle engine harms no one."""
        if not self.weighs_harm or not offer.engine.leases:
            return 0.0
        outlook = self._outlook(offer.engine)
        harm = outlook.harm_to_prefills(offer.work)
        if harm <= most:
            harm += outlook.harm_to_arrivals(offer.work, self._quickest_step_beside(offer.engine))
        if harm <= most:
            harm += outlook.harm_to_replies(offer.work)
        return harm

    def used_share(self, engine: EngineLoad) -> float:
        return engine.kv_used(self.now) / engine.memory.capacity

    def _has_room(
        self, engine: EngineLoad, request: Request, length: int, match: Match, share_shorter: float
    ) -> bool:
        if engine.sequences >= engine.capacity.max_num_seqs or engine.backed_up_until > self.now:
            return False
        overhead = self.policy.admission.step_overhead if self.weighs_harm else None
        if engine.forecast.prefills and not room.has_place(engine, request, length, overhead):
            return False

        # The last free memory is kept for the requests to come that are shorter than this one.
        most, output_tokens = self.policy.admission.kv_headroom, self.traffic.output_tokens.value
        new_tokens = request.sizes.prompt_tokens - match.held
        if request.priority is Priority.BATCH:
            headroom = BATCH_HEADROOM * most * (self.traffic.quiet_for(self.now) < QUIET_AFTER_S)
        else:
            own_share = (new_tokens + output_tokens) / engine.memory.capacity
            headroom = share_shorter * min(most, room.ROOM_FOR * own_share)
        return room.has_memory(engine, request, new_tokens, output_tokens, headroom, self.now)

    def _offer(self, candidates: Candidates, opening: Opening) -> Offer:
        request, engine, now = candidates.request, opening.engine, self.now
        outlook, rules = self._outlook(engine), self.policy.bidding
        work = outlook.work_of(
            engine.forecast.prefill_of(request, opening.length, rules.margin, now)
        )
        first_token_at = outlook.first_token_at(work)
        recompute_s = candidates.recompute_s(
            engine, opening.match, self.traffic.expected_output(request)
        )

        # What the cache saves or fails to is left out here, since `recompute_s` weighs it.
        stop = request.sizes.prompt_tokens
        ttft_s = first_token_at - now
        ttft_s -= engine.times.prefill(
            stop - opening.length, stop - min(request.length, opening.length)
        )
        cost = (
            delay_harm(request) * ttft_s / min(request.ttft_limit, rules.slowdown * request.price)
        )
        cost += STEP_COST * outlook.decode_step_s / self.idle_step_s + opening.fill
        if request.has_deadline and first_token_at > request.deadline > now + request.price:
            cost += 1  # Its own miss.
        if recompute_s:
            cost += RECOMPUTE_COST * recompute_s / max(self.traffic.work_s.value, request.price)
        if request.adapter and request.adapter not in engine.active_adapters:
            cost += STEP_COST + self.slots.scarcity(self.engines)
        return Offer(engine, work, first_token_at, recompute_s, opening.fill > 1, cost)

    def _outlook(self, engine: EngineLoad) -> Outlook:
        if (outlook := self._outlooks.get(engine)) is None:
            outlook = Outlook(engine, self.traffic, self.policy.bidding, self.now)
            self._outlooks[engine] = outlook
        return outlook

    def _quickest_step_beside(self, engine: EngineLoad) -> float:
        """Of the other engines that could still take a short request."""
        if self._quickest is None:
            able = [
                each
                for each in self.engines
                if each.sequences < each.capacity.max_num_seqs and self.used_share(each) < 0.99
            ]
            if len(able) > FEW:
                able = nsmallest(FEW, able, key=_busyness)
            self._quickest = sorted((self._outlook(each).felt_step_s, each.id) for each in able)
        return next((step_s for step_s, other in self._quickest if other != engine.id), inf)


def _busyness(engine: EngineLoad) -> tuple[int, float]:
    return engine.prefill_tokens, engine.forecast.decode_step_s


def _best_few(openings: list[Opening]) -> list[Opening]:
    if len(openings) <= 2 * FEW:
        return openings
    openings.sort(key=lambda opening: (opening.fill, _busyness(opening.engine)))
    others = sorted(openings[FEW:], key=lambda opening: opening.length)
    return openings[:FEW] + others[:FEW]
