"""Follows one engine's steps, by planning them from our leases as vLLM does.

A first token comes too late to act on, since vLLM has by then planned one or two more steps, and a
call that is not streamed gives none. So the steps are worked out ahead, and each first token that
does come sets the clock right.
"""

from dataclasses import dataclass
from math import ceil, inf

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.engine.replies import Limit, Replies, Reply, limit_of
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.step_times import StepTimes

GRACE_STEPS = 2
"""A first token that is this many steps late shows that its prefill is still running."""
SHORTEST_STEP_S = 1e-4
"""Whatever was fitted, a step takes this long, or the forecast would never catch up with time."""


@dataclass(eq=False, slots=True)
class Prefill:
    request: Request
    chunk: int
    """The most that it takes from one step."""
    left: int
    """Its tokens that are in no planned step."""
    limit: Limit | None
    """Of its reply."""
    ready_at: float
    """When it has passed the engine's front end."""
    ends_at: float = inf
    last_step: float = 0.0
    """Both known once it is wholly planned."""
    overran: bool = False
    """It has outlasted its forecast, and takes a chunk of each step until its first token."""

    @property
    def steps(self) -> int:
        return ceil(self.left / self.chunk)

    def squares(self, tokens: float) -> float:
        """The attention in its next tokens, as `StepTimes.step` takes it."""
        sizes = self.request.sizes
        if sizes.prompts > 1:
            return tokens * sizes.prompt_tokens / sizes.prompts
        return tokens * (2 * (sizes.prompt_tokens - self.left) + tokens)

    @property
    def is_observed(self) -> bool:
        """Whether a first token will mark its end. Of many prompts, it marks only the first."""
        return self.request.sizes.streamed and self.request.sizes.prompts == 1


class Forecast:
    def __init__(self, capacity: Capacity, times: StepTimes) -> None:
        self.times = times
        self.prefills: list[Prefill] = []
        """Those with tokens left to plan, in the order in which vLLM serves them."""
        self.replies = Replies()
        """With those whose prefill is wholly planned."""
        self.planned_until = -inf
        self.plans_at = -inf
        """When vLLM next plans a step. Only a request that has reached it by then takes part."""
        self._capacity = capacity
        self._ending: dict[Request, Prefill] = {}
        """Wholly planned, and yet to give a first token."""
        self._last_step_s = 0.0

    @property
    def decode_step_s(self) -> float:
        replies = self.replies
        return max(
            self.times.step(0, 0, replies.sequences, replies.context_tokens), SHORTEST_STEP_S
        )

    @property
    def changes_at(self) -> float:
        """When time alone will next move a prefill on."""
        if self.prefills:
            return self.plans_at
        unobserved = (each for each in self._ending.values() if not each.is_observed)
        return min((each.ends_at for each in unobserved), default=inf)

    def prefill_of(self, request: Request, length: int, margin: float, now: float) -> Prefill:
        """What the request would be here, with `length` tokens to compute."""
        return Prefill(
            request,
            chunk=self._capacity.chunk(length, request.sizes.prompts),
            left=length,
            limit=limit_of(request, margin, self.times.idle_step_s),
            ready_at=now + self.times.front_end(request.sizes.prompt_tokens),
        )

    def add(self, prefill: Prefill) -> None:
        if not self.prefills and not self.replies.sequences:
            self.plans_at = self.planned_until = prefill.ready_at
        self.prefills.append(prefill)

    def remove(self, request: Request) -> None:
        self._ending.pop(request, None)
        if not self.replies.remove(request):
            self.prefills = [each for each in self.prefills if each.request is not request]

    def first_token(self, request: Request, now: float) -> None:
        """A step has just ended, and it was this request's last of prefill."""
        if prefill := self._ending.pop(request, None):
            error_s = now - prefill.ends_at
            self.planned_until += error_s
            self.plans_at += error_s
            for other in self._ending.values():
                other.ends_at += error_s
            self.replies.remove(request)
        elif prefill := next((each for each in self.prefills if each.request is request), None):
            self.prefills.remove(prefill)
            prefill.last_step = self.replies.steps
            self.plans_at = self.planned_until = now
            if self._capacity.async_scheduling:
                self.replies.steps += 1
                self.planned_until += self._last_step_s if self.prefills else self.decode_step_s
        else:
            return
        self._start_reply(prefill, first_token_at=now)

    def progress(self, request: Request, output_tokens: int) -> None:
        self.replies.has_reached(request, output_tokens, 1 + self._capacity.async_scheduling)

    def advance(self, now: float) -> list[Request]:
        """Plans the steps that vLLM has planned by now. Returns the requests whose prefill must be
        over although no token will say so."""
        over: list[Request] = []
        while self.plans_at <= now and (self.prefills or self.replies.sequences):
            if self._ending:
                over += self._settle_ending(self.plans_at)
            if self._ending or not all(prefill.overran for prefill in self.prefills):
                self._plan_step()
            else:
                # Nothing changes from step to step, so they are counted and not planned.
                tokens = sum(prefill.chunk for prefill in self.prefills)
                step_s = self.decode_step_s + self.times.prefill(0, tokens)
                self._planned(step_s, count=(now - self.plans_at) // step_s + 1)
        if self._ending:
            over += self._settle_ending(now)
        return over

    def _plan_step(self) -> None:
        """Each prefill takes its chunk, in order of arrival, until the step's budget is spent."""
        replies = self.replies
        budget = left = max(self._capacity.max_num_batched_tokens - replies.sequences, 1)
        # vLLM lifts its threshold for a request that has the engine to itself.
        is_alone = not replies.sequences and len(self.prefills) == 1
        squares = 0.0
        for prefill in self.prefills:
            if prefill.ready_at <= self.plans_at:
                tokens = min(prefill.left, left if is_alone else prefill.chunk, left)
                squares += prefill.squares(tokens)
                prefill.left -= 0 if prefill.overran else tokens
                left -= tokens
        step_s = self.times.step(budget - left, squares, replies.sequences, replies.context_tokens)
        self._planned(max(step_s, SHORTEST_STEP_S), count=1)

        for prefill in [each for each in self.prefills if not each.left]:
            self.prefills.remove(prefill)
            prefill.ends_at, prefill.last_step = self.planned_until, replies.steps
            self._ending[prefill.request] = prefill
            self._start_reply(prefill, first_token_at=prefill.ends_at)

    def _planned(self, step_s: float, count: float) -> None:
        self.replies.steps += count
        self.planned_until += count * step_s
        self.plans_at = self.planned_until - step_s * self._capacity.async_scheduling
        self._last_step_s = step_s

    def _start_reply(self, prefill: Prefill, first_token_at: float) -> None:
        sizes = prefill.request.sizes
        # vLLM runs the sequences of a larger call in turns.
        sequences = min(sizes.sequences, self._capacity.max_num_seqs)
        context = self._capacity.max_model_len or self._capacity.kv_tokens
        most_output = max(context - sizes.prompt_tokens // sizes.prompts, 0)
        if sizes.max_output_tokens is not None:
            most_output = min(most_output, sizes.max_output_tokens)
        reply = Reply(
            first_token_at=first_token_at,
            first_step=prefill.last_step,
            sequences=sequences,
            context_tokens=sequences * sizes.prompt_tokens / sizes.prompts,
            most_output_tokens=sequences * most_output,
            limit=prefill.limit,
        )
        self.replies.add(prefill.request, reply)

    def _settle_ending(self, now: float) -> list[Request]:
        """A prefill whose first token fails to come keeps its place in the steps until it does.
        Otherwise an engine that is slower than we think would be sent more and more."""
        over = []
        for request, prefill in list(self._ending.items()):
            if prefill.ends_at > now:
                break
            if not prefill.is_observed:
                del self._ending[request]
                over.append(request)
            elif self.replies.steps > prefill.last_step + GRACE_STEPS + 1:
                del self._ending[request]
                self.replies.remove(request)
                prefill.left, prefill.overran = prefill.chunk, True
                self.prefills.insert(0, prefill)
        return over
