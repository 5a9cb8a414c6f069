"""Harm: the number of misses that admitting one request to one engine is expected to cause.

It has three parts: running prefills pushed past their deadlines, replies pushed past their time
per token, and requests still to come that would find no engine quick enough.
"""

from collections.abc import Iterable
from math import exp, inf
from typing import NamedTuple

from ewsjf_ray.scheduling.engine.forecast import Prefill
from ewsjf_ray.scheduling.engine.replies import Limit
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Bidding
from ewsjf_ray.scheduling.request import Priority, Request
from ewsjf_ray.scheduling.traffic import Traffic

DELAY_HARM, DELAY_HARM_WITH_DEADLINE = 0.1, 0.02


def delay_harm(request: Request) -> float:
    """The harm of delaying its first token by its whole limit, apart from any miss.

    Without a deadline that is all the harm there is. With one, it only stands for forecasts that
    are wrong, and breaks ties.
    """
    return DELAY_HARM_WITH_DEADLINE if request.has_deadline else DELAY_HARM


class Work(NamedTuple):
    """What one prefill adds to an engine's steps."""

    prefill: Prefill
    steps: int
    seconds_per_step: float


class Outlook:
    """One engine's steps after those that are planned already, if it is sent nothing more."""

    def __init__(self, engine: EngineLoad, traffic: Traffic, rules: Bidding, now: float) -> None:
        self._forecast = forecast = engine.forecast
        self._traffic = traffic
        self._rules = rules
        self._now = now
        self._starts_at = max(forecast.planned_until, now) if engine.leases else now
        self._context_tokens = forecast.replies.context_tokens
        self._tokens = self._squares = 0.0
        self._slow_replies: dict[bool, float] = {}
        """With nothing more admitted, by whether implied limits count."""
        self.decode_step_s = self.step_s = forecast.decode_step_s
        """Without prefills, and with them."""
        self._works: list[Work] = []
        for prefill in forecast.prefills:
            self._works.append(work := self.work_of(prefill))
            self._tokens += prefill.left / work.steps
            self._squares += prefill.squares(prefill.left) / work.steps
            self.step_s += work.seconds_per_step

    @property
    def felt_step_s(self) -> float:
        """The step that a new request would find. It also waits for those that are planned."""
        return max(self.step_s, (self._starts_at - self._now) / 2)

    def work_of(self, prefill: Prefill) -> Work:
        steps = prefill.steps
        step_s = self._forecast.times.step(
            self._tokens + prefill.left / steps,
            self._squares + prefill.squares(prefill.left) / steps,
            self._forecast.replies.sequences,
            self._context_tokens,
        )
        return Work(prefill, steps, max(step_s - self.step_s, 0.0))

    def first_token_at(self, work: Work) -> float:
        """Of a prefill that would join the others."""
        starts_at = max(self._starts_at, work.prefill.ready_at)
        return starts_at + self._seconds_for(work.steps) + work.steps * work.seconds_per_step

    def _seconds_for(self, steps: int) -> float:
        seconds = steps * self.decode_step_s
        for work in self._works:
            seconds += min(steps, work.steps) * work.seconds_per_step
        return seconds

    def harm_to_prefills(self, new: Work) -> float:
        harm = 0.0
        seconds_for: dict[int, float] = {}
        for prefill, steps, _ in self._works:
            request, delay_s = prefill.request, min(steps, new.steps) * new.seconds_per_step
            harm += delay_harm(request) * delay_s / request.ttft_limit
            if request.has_deadline:
                if steps not in seconds_for:
                    seconds_for[steps] = self._seconds_for(steps)
                ends_at = self._starts_at + seconds_for[steps]
                aim = request.arrived_at + self._rules.margin * request.ttft_limit
                harm += ends_at <= request.deadline and ends_at + delay_s > aim
        return harm

    def harm_to_replies(self, new: Work) -> float:
        """Its prefill holds up each step for a while, and its own reply then slows every step."""
        works, is_batch = [*self._works, new], new.prefill.request.priority is Priority.BATCH
        found = (*self._forecast.replies.by_limit, *(work.prefill.limit for work in works))
        limits = dict.fromkeys(each for each in found if each and (each.is_stated or is_batch))
        if not limits:
            return 0.0
        if is_batch not in self._slow_replies:
            self._slow_replies[is_batch] = self._expected_slow_replies(self._works, limits)
        return max(self._expected_slow_replies(works, limits) - self._slow_replies[is_batch], 0.0)

    def _expected_slow_replies(self, works: list[Work], limits: Iterable[Limit]) -> float:
        """A reply misses if it ends while it is behind its limit. It falls behind during the
        prefills, and then catches up a little in each step. It may end in any step alike."""
        forecast, mean_steps = self._forecast, max(self._traffic.output_tokens.value, 1)
        prefill_s = loss_s = 0.0
        sequences, context_tokens = forecast.replies.sequences, self._context_tokens
        for prefill, steps, seconds_per_step in works:
            prefill_s += steps * seconds_per_step
            loss_s += seconds_per_step
            sequences += prefill.request.sizes.sequences
            context_tokens += prefill.request.sizes.prompt_tokens
        decode_step_s = forecast.times.decode_step(sequences, context_tokens)

        misses = 0.0
        for limit in limits:
            gain_s = limit.seconds - decode_step_s
            own = [work for work in works if work.prefill.limit == limit]
            if gain_s <= 0:
                replies = len(own) + len(forecast.replies.by_limit.get(limit, ()))
                misses += replies * decode_step_s / limit.seconds
                continue
            for slack_s, count in forecast.replies.slacks_below(prefill_s, limit, self._starts_at):
                if slack_s > 0 and loss_s <= gain_s:
                    break
                falls_behind = max(slack_s, 0) / (loss_s - gain_s) if slack_s > 0 else 0.0
                catches_up = (prefill_s - slack_s) / gain_s
                if catches_up > falls_behind:
                    misses += count * (
                        exp(-falls_behind / mean_steps) - exp(-catches_up / mean_steps)
                    )
            if len(works) > 1:
                # A reply that starts while other prefills go on is behind from its first token.
                longest = [work for work in works if work.steps > 1]
                for work in own:
                    rest_s = sum(
                        max(other.steps - work.steps, 0) * other.seconds_per_step
                        for other in longest
                    )
                    misses += 1 - exp(-rest_s / gain_s / mean_steps)
        return misses

    def harm_to_arrivals(self, new: Work, others_step_s: float) -> float:
        """They will take the engine with the shortest steps, so only the last quick one is dear.

        `others_step_s` is the `felt_step_s` of the quickest other engine.
        """
        step_s, traffic = self.felt_step_s, self._traffic
        slowed_s = min(step_s + new.seconds_per_step, others_step_s)
        if slowed_s <= step_s:
            return 0.0
        each = self._rules.future_weight * traffic.share_lost(step_s, slowed_s)
        # Mere delay counts only where waiting can avoid it. Of two requests that are alike, one has
        # to wait in any case, and a lone engine would be slowed just as much later.
        request, shorter = new.prefill.request, 1.0
        if request.priority is not Priority.BATCH:
            shorter = traffic.share_shorter(request.length // 2) if others_step_s < inf else 0.0
        each += shorter * traffic.mean_delay_harm(slowed_s - step_s)
        return each * traffic.per_second(self._now) * (self.first_token_at(new) - self._now)
