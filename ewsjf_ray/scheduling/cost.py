"""The paper's C_prefill."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class PrefillCost:
    """Seconds that an idle engine takes to prefill `b` tokens: c0 + c1*b + c2*b².

    The defaults are the prior: Llama-2-13B on one A100.
    """

    c0: float = 0.019
    c1: float = 1.2e-4
    c2: float = 8e-9

    def __call__(self, b: float) -> float:
        return self.c0 + (self.c1 + self.c2 * b) * b
