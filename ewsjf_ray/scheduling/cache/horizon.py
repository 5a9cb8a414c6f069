"""How long an idle context is worth keeping, learned from how soon blocks are asked for again."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.scheduling.traffic import Average

PROBES = 256
"""About four caches' worth. More would keep the horizon up long after its traffic had gone."""
PROBES_PER_CACHE = 64
"""One block is followed for each 64th of all the caches that falls idle."""
REFIT_EVERY = 32
MIN_GAIN = 1.25
"""Holding requests back must promise this many times the throughput."""


@dataclass(slots=True)
class FollowedBlock:
    block: int
    idle_since: float
    reused_after: float | None = None


class Horizon:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._probes: deque[FollowedBlock] = deque()
        self._open: dict[int, FollowedBlock] = {}
        self._until_probe = 0.0
        self._until_refit = REFIT_EVERY
        self._tokens, self._tokens_squared = Average(0), Average(0)
        self._rebuild_s, self._other_s, self._token_steps = Average(0), Average(0), Average(0)

    @property
    def context_tokens(self) -> float:
        """The size of the context that a typical idle token is in."""
        return self._tokens_squared.value / max(self._tokens.value, 1)

    def asked_for(self, request: Request, now: float) -> None:
        if self._open and request.sizes.blocks:
            for block in self._open.keys() & request.sizes.blocks:
                probe = self._open.pop(block)
                probe.reused_after = now - probe.idle_since

    def ended(
        self,
        request: Request,
        idle: Sequence[int],
        output_tokens: int,
        cache_tokens: float,
        engines: int,
        times: StepTimes,
        now: float,
    ) -> None:
        """`idle` are the blocks that it leaves, and `cache_tokens` the size of one engine's."""
        prompt, tokens = request.sizes.prompt_tokens, len(idle) * request.sizes.block_tokens
        decode_s = output_tokens * times.reply_token(prompt)
        self._tokens.add(tokens)
        self._tokens_squared.add(tokens**2)
        self._rebuild_s.add(times.prefill(max(prompt - tokens, 0), prompt))
        self._other_s.add(decode_s + (0 if request.sizes.blocks else times.prefill(0, prompt)))
        self._token_steps.add(tokens * output_tokens / request.sizes.sequences)

        stride = max(engines * cache_tokens / PROBES_PER_CACHE, request.sizes.block_tokens)
        while self._until_probe < tokens:
            self._follow(idle[int(self._until_probe // request.sizes.block_tokens)], now)
            self._until_probe += stride
        self._until_probe -= tokens
        if self._until_refit <= 0:
            self._until_refit = REFIT_EVERY
            self.seconds = self._best(cache_tokens, times, now)

    def _follow(self, block: int, now: float) -> None:
        if block in self._open:
            return
        self._until_refit -= 1
        probe = self._open[block] = FollowedBlock(block, now)
        self._probes.append(probe)
        if len(self._probes) > PROBES and (old := self._probes.popleft()).reused_after is None:
            del self._open[old.block]

    def _best(self, cache_tokens: float, times: StepTimes, now: float) -> float:
        """A longer horizon saves more prefills, and leaves room for fewer contexts.

        Kaplan-Meier gives the part that is not yet reused at each age, as many are still idle.
        """
        tokens = max(self._tokens.value, 1)
        context = max(self.context_tokens, 1)
        rebuild_s = self._rebuild_s.value * context / tokens
        other_s = self._other_s.value * context / tokens
        steps_s = times.idle_step_s * self._token_steps.value / tokens
        places = cache_tokens / context

        ages = sorted(
            (now - p.idle_since, False) if p.reused_after is None else (p.reused_after, True)
            for p in self._probes
        )
        best, best_rate = 0.0, MIN_GAIN * throughput(places, 0, other_s + rebuild_s, steps_s)
        missed, idle_s, last_age = 1.0, 0.0, 0.0
        for seen, (age, reused) in enumerate(ages):
            idle_s, last_age = idle_s + missed * (age - last_age), age
            if reused:
                missed *= 1 - 1 / (len(ages) - seen + 1)
                rate = throughput(places, idle_s, other_s + missed * rebuild_s, steps_s)
                if rate > best_rate:
                    best, best_rate = age, rate
        return best


def throughput(places: float, idle_s: float, work_s: float, steps_s: float) -> float:
    """Turns a second, X, on an engine with room for `places` contexts.

    Each is idle for `idle_s`, and then shares the engine for its `work_s` and its steps' overhead.
    By Little's law, places = X * (idle_s + (work_s + steps_s) / (1 - X * work_s)).
    """
    b = places * work_s + idle_s + work_s + steps_s
    return 2 * places / max(b + sqrt(max(b * b - 4 * idle_s * work_s * places, 0)), 1e-12)
