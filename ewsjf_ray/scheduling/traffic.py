"""Running averages of recent traffic that admission and placement need at every decision."""

from math import inf

from ewsjf_ray.scheduling.request import Request

MEMORY = 512
"""Roughly how many requests an average looks back over."""
PRIOR_OUTPUT_TOKENS = 128


class Average:
    """A plain mean at first, so that the prior fades quickly, then an exponential one."""

    __slots__ = ("_count", "value")

    def __init__(self, prior: float) -> None:
        self.value = prior
        self._count = 1

    def add(self, sample: float) -> None:
        self._count = min(self._count + 1, MEMORY)
        self.value += (sample - self.value) / self._count


class Traffic:
    def __init__(self) -> None:
        self.work = Average(0)
        """Engine time for each request."""
        self._output = Average(PRIOR_OUTPUT_TOKENS)
        self._output_squared = Average(2 * PRIOR_OUTPUT_TOKENS**2)

    def finished(self, output_tokens_per_sequence: float) -> None:
        self._output.add(output_tokens_per_sequence)
        self._output_squared.add(output_tokens_per_sequence**2)

    @property
    def output_tokens(self) -> float:
        return self._output.value

    def expected_output(self, request: Request) -> float:
        limit = request.sizes.max_output_tokens
        return min(self.output_tokens, inf if limit is None else limit) * request.sizes.sequences

    def output_tokens_held(self, request: Request) -> int:
        """KV to lease for output. Running sequences are on average E[X²] / 2E[X] tokens into
        their output; leasing `max_tokens` would leave most of the cache idle."""
        tokens = round(self._output_squared.value / max(2 * self._output.value, 1))
        if request.sizes.max_output_tokens is not None:
            tokens = min(tokens, request.sizes.max_output_tokens)
        return tokens * request.sizes.sequences
