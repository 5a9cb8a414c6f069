"""An estimate of how far one engine is with its prefills.

A first token comes too late to keep an engine full, since vLLM has by then planned one or two
more steps, and a call that is not streamed gives none. So the steps are modelled, as a fluid.
"""

from dataclasses import dataclass
from math import inf

from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.cost import PrefillCost

STEADY_STEPS = 16
"""Steps slow down as a prompt goes on, so their time is worked out again after this many."""
GRACE_STEPS = 2
"""A first token that is this much later than expected shows that its prefill still runs."""


@dataclass(eq=False, slots=True)
class Prefill:
    lane: Lane
    prompt_tokens: int
    prompts: int
    chunk: int
    """The most that it takes from one step."""
    left: float
    """Tokens. Infinite once it has outlasted its estimate."""
    observed: bool
    """Whether a first token will mark its end."""
    tokens_per_step: float = 0.0
    seconds_per_step: float = 0.0


class Prefills:
    def __init__(self, capacity: Capacity) -> None:
        self.running: list[Prefill] = []
        """Those that will take from the next step that vLLM plans, or wait for a later one."""
        self.step_tokens = 0
        """What they ask of that step."""
        self.step_s = 0.0
        """What they add to its time."""
        self.changes_at = inf
        self.busy_until = -inf
        """The end of the steps that are planned already, where those finish a prefill."""
        self._capacity = capacity
        self._cost = PrefillCost()
        self._decode_s = 0.0
        self._alone = False
        self._lag = 1.5 if capacity.async_scheduling else 0.5
        """Steps, on average, from a request's arrival until one that it is part of starts."""
        self._planned_at = 0.0
        self._steady_until = inf
        self._ending: dict[Prefill, float] = {}
        """In steps that are planned already, each with the time by which it should be over."""

    def add(
        self, prefill: Prefill, now: float, cost: PrefillCost, decode_s: float, *, alone: bool
    ) -> None:
        """vLLM lifts the threshold for a request that is `alone` on the engine."""
        self._progress(now)
        if self._alone and self.running:
            self.busy_until = now + self._lag * self._step_time
        self._alone = alone
        self.running.append(prefill)
        self._cost, self._decode_s = cost, decode_s
        self._plan()

    def remove(self, prefill: Prefill, now: float) -> None:
        if self._ending.pop(prefill, None) is not None:
            self.changes_at = min([self._steady_until, *self._ending.values()])
        elif prefill in self.running:
            self._progress(now)
            self.running.remove(prefill)
            self._plan()
        if not self._ending and not self.running:
            self.busy_until = -inf

    def time_to_serve(self, steps: int, decode_s: float, now: float) -> float:
        """For a new prefill of so many steps, less its own part of them."""
        step_s = decode_s + self.step_s
        return max(self._lag * step_s, self.busy_until - now) + steps * step_s

    def advance(self, now: float) -> list[Prefill]:
        """Returns the unobserved prefills that should be over by now."""
        over = []
        while (at := self.changes_at) <= now:
            self._progress(at)
            steady = at < self._steady_until
            for prefill in [] if steady else [p for p in self.running if p.left < 1]:
                self.running.remove(prefill)
                self.busy_until = max(self.busy_until, at + self._lag * self._step_time)
                grace = GRACE_STEPS * self._step_time if prefill.observed else 0.0
                self._ending[prefill] = self.busy_until + grace
            for prefill in [each for each, due in self._ending.items() if due <= at]:
                del self._ending[prefill]
                if prefill.observed:
                    prefill.left = inf
                    self.running.insert(0, prefill)
                else:
                    over.append(prefill)
            self._plan()
        return over

    def _progress(self, now: float) -> None:
        if self.running and now > self._planned_at:
            steps = (min(now, self._steady_until) - self._planned_at) / self._step_time
            for prefill in self.running:
                prefill.left = max(prefill.left - steps * prefill.tokens_per_step, 0.0)
        self._planned_at = now

    @property
    def _step_time(self) -> float:
        # Never zero, whatever was fitted, or time would stand still.
        return max(self._decode_s + self.step_s, 1e-4)

    def _plan(self) -> None:
        """As vLLM does: each takes its chunk, in order of arrival, until the budget is spent."""
        budget = self._capacity.max_num_batched_tokens
        self.step_tokens, self.step_s, steps = 0, 0.0, inf
        for prefill in self.running:
            chunk = min(prefill.prompt_tokens, budget) if self._alone else prefill.chunk
            tokens = prefill.tokens_per_step = min(chunk, max(budget - self.step_tokens, 0))
            position = prefill.prompt_tokens / prefill.prompts
            if prefill.prompts > 1:
                position /= 2
            elif prefill.left < inf:
                position -= prefill.left - min(prefill.left, tokens * STEADY_STEPS) / 2
            prefill.seconds_per_step = tokens * self._cost.per_token(position, position)
            self.step_tokens += prefill.chunk
            self.step_s += prefill.seconds_per_step
            if tokens and prefill.left < inf:
                steps = min(steps, prefill.left / tokens, STEADY_STEPS)
        # At least a microsecond, which any clock can still add.
        self._steady_until = self._planned_at + max(steps * self._step_time, 1e-6)
        self.changes_at = min([self._steady_until, *self._ending.values()])
