"""The paper's C_prefill, and the rest of what an engine's step takes."""

from dataclasses import dataclass

from ewsjf_ray.scheduling.request import Request


@dataclass(frozen=True, slots=True)
class PrefillCost:
    """Seconds that an idle engine takes to prefill `b` tokens: c0 + c1*b + c2*b².

    `c0` is the overhead of a step. The defaults are the prior: Llama-2-13B on one A100.
    """

    c0: float = 0.019
    c1: float = 1.2e-4
    c2: float = 8e-9
    sequence_s: float = 1e-4
    """What a step takes for each sequence that it decodes."""
    context_s: float = 5.5e-7
    """And for each token in the contexts of those."""

    def __call__(self, b: float) -> float:
        return self.c0 + (self.c1 + self.c2 * b) * b

    def price(self, request: Request, length: int) -> float:
        """The time to prefill its last `length` tokens, with the rest cached."""
        each = request.sizes.prompt_tokens / request.sizes.prompts
        return self.c0 + length * self.per_token(each - length / request.sizes.prompts, each)

    def work(self, request: Request, output_tokens: float) -> float:
        """What a waiting request and its reply will add to an engine's steps."""
        context = request.sizes.prompt_tokens / request.sizes.prompts
        decode_s = output_tokens * (self.sequence_s + self.context_s * context)
        return max(request.price - self.c0, 0) + decode_s

    def per_token(self, start: float, stop: float) -> float:
        """Between two positions of a prompt. A token costs more, the more come before it."""
        return self.c1 + self.c2 * (start + stop)

    def decode_step(self, sequences: float, context_tokens: float) -> float:
        return self.c0 + self.sequence_s * sequences + self.context_s * context_tokens
