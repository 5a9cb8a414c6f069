"""The engines that could run one request, and what each has cached of its prompt."""

from collections.abc import Collection, Hashable, Sequence

from ewsjf_ray.scheduling.cache.mirror import NO_MATCH, Match, look_up_all
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Priority, Request


def able_to_run(
    request: Request, taking: Sequence[EngineLoad], all_engines: Collection[EngineLoad]
) -> Sequence[EngineLoad]:
    """Those of the engines `taking` requests that could run it.

    If no engine at all has its adapter or its context length, any may have it, and will say why it
    cannot. If only a paused one does, the request waits.
    """
    engines, sizes = taking, request.sizes
    prompt_tokens = sizes.prompt_tokens // sizes.prompts
    for tokens in (prompt_tokens + 1, prompt_tokens + (sizes.max_output_tokens or 1)):
        too_small = {
            each for each in all_engines if tokens > (each.capacity.max_model_len or tokens)
        }
        if 0 < len(too_small) < len(all_engines):
            engines = [engine for engine in engines if engine not in too_small]
    if request.adapter and any(request.adapter in each.adapters for each in all_engines):
        engines = [engine for engine in engines if request.adapter in engine.adapters]
    if request.only:
        engines = [engine for engine in engines if engine.id == request.only] or engines
    if request.avoid:
        engines = [engine for engine in engines if engine.id not in request.avoid] or engines
    return engines


class Candidates:
    def __init__(
        self, request: Request, engines: Sequence[EngineLoad], *, is_confined: bool, affinity: bool
    ) -> None:
        """`engines` is not empty. With `is_confined`, other requests have more choice."""
        self.request = request
        self.engines = engines
        self.matches = [NO_MATCH] * len(engines)
        self.home = engines[0]
        """The engine with the most of its prompt."""
        self.prefix_tokens = 0
        """What that engine has computed of it, or is computing."""
        self.prefix: Hashable = None
        """Names those tokens."""
        self._is_confined = is_confined
        self._affinity = affinity
        if request.sizes.blocks:
            self._look_up()

    @property
    def length(self) -> int:
        return self.request.sizes.prompt_tokens - self.prefix_tokens

    @property
    def own_reason(self) -> Hashable:
        """Why a refusal would say nothing of the other requests in its queue. None if it would."""
        if self._is_confined:
            return self.request.adapter, *(engine.id for engine in self.engines)
        if self.prefix_tokens > self.length:
            return self.prefix
        return "many sequences" if self.request.sizes.sequences > 1 else None

    def recompute_s(self, engine: EngineLoad, match: Match, output_tokens: float) -> float:
        """The engine time that is wasted if this engine computes the prefix again.

        A prefix that several requests are using is popular, as a system prompt is, and must not
        draw all traffic to one engine. A second copy of it will serve as many, and costs nothing
        once this one reply would save as much time by decoding away from that crowd.
        """
        if match.cached >= self.prefix_tokens or not self._affinity:
            return 0.0
        sizes, home = self.request.sizes, self.home
        repeated_s = home.accuracy.reuse * engine.times.prefill(match.cached, self.prefix_tokens)
        users = home.cache.holders(sizes.blocks[(self.prefix_tokens - 1) // sizes.block_tokens])
        if users > 1 and self.request.priority is not Priority.BATCH:
            quicker_s = home.forecast.decode_step_s - engine.forecast.decode_step_s
            repeated_s -= output_tokens * max(quicker_s, 0)
        return max(repeated_s, 0) / max(users, 1)

    def _look_up(self) -> None:
        sizes = self.request.sizes
        self.matches = look_up_all(self.request, [engine.cache for engine in self.engines])
        known = [max(match) if self._affinity else match.cached for match in self.matches]
        if most := max(known):
            self.home = self.engines[known.index(most)]
            self.prefix_tokens = min(most, sizes.prompt_tokens - 1)
            self.prefix = ("prefix", sizes.blocks[(most - 1) // sizes.block_tokens])
