"""How long an engine's step takes: the one model behind the forecast, the simulator and the fits.

A step is its dense layers, its attention, and a few costs that simply add up. docs/profiles.md
says what each term gains on measured steps.
"""

from dataclasses import dataclass, fields, replace
from math import hypot


@dataclass(frozen=True, slots=True)
class StepTimes:
    """All in seconds, but for `experts_half_tokens`. The first five alone make a linear model."""

    step_s: float
    """For each step, whatever it holds: the host, kernel launches and the latency of links."""
    prefill_token_s: float
    """For each prompt token, beside `dense_token_s`."""
    prefill_token_squared_s: float
    """A prompt's attention. A chunk from position `i` to `j` counts j² - i² times."""
    decode_sequence_s: float
    """For each decoding sequence, beside `dense_token_s`."""
    context_token_s: float
    """For each token in the contexts of the decoding sequences."""

    weights_s: float = 0.0
    """To read the weights that every token uses. The dense layers never take less."""
    dense_token_s: float = 0.0
    """The dense layers' arithmetic for one token. Reading the weights hides it in a small step."""
    experts_s: float = 0.0
    """To read all the experts of a mixture. A step reads only those that its tokens pick."""
    experts_half_tokens: float = 1.0
    """A step of this many tokens reads half of the experts."""
    mixed_context_token_s: float = 0.0
    """Added to `context_token_s` in a step with a prefill, which runs a slower attention kernel."""
    serial_token_s: float = 0.0
    """That kernel walks each context from end to end, and takes at least this for each token."""

    front_end_s: float = 0.0
    """For each request, outside the steps: HTTP, and the way to the engine's core and back."""
    front_end_token_s: float = 0.0
    """For each prompt token, to tokenize and hash it."""

    def step(
        self, prefill_tokens: float, prefill_squares: float, sequences: float, context_tokens: float
    ) -> float:
        """One step that prefills some tokens and decodes `sequences`, with these contexts in all.

        A chunk from position `i` to `j` of a prompt adds j² - i² to `prefill_squares`.
        """
        tokens = prefill_tokens + sequences
        weights_s = self.weights_s
        if self.experts_s:
            weights_s += self.experts_s * tokens / (tokens + self.experts_half_tokens)
        seconds = (
            self.step_s
            + hypot(weights_s, self.dense_token_s * tokens)
            + self.decode_sequence_s * sequences
        )
        if not prefill_tokens:
            return seconds + self.context_token_s * context_tokens

        attention_s = (
            self.prefill_token_squared_s * prefill_squares
            + (self.context_token_s + self.mixed_context_token_s) * context_tokens
        )
        # The mean contexts of the chunks and of the decodes stand in for the longest one.
        longest = prefill_squares / (2 * prefill_tokens)
        if sequences and context_tokens > longest * sequences:
            longest = context_tokens / sequences
        serial_s = self.serial_token_s * longest
        seconds += serial_s if serial_s > attention_s else attention_s
        return seconds + self.prefill_token_s * prefill_tokens

    def decode_step(self, sequences: float, context_tokens: float) -> float:
        return self.step(0, 0, sequences, context_tokens)

    @property
    def idle_step_s(self) -> float:
        """A step of one token, which is the shortest that the engine takes."""
        return self.step(0, 0, 1, 0)

    def prefill(self, start: float, stop: float) -> float:
        """What these positions of a prompt add to steps that are large enough to be efficient."""
        token_s = self.dense_token_s + self.prefill_token_s
        return (stop - start) * (token_s + self.prefill_token_squared_s * (start + stop))

    def reply_token(self, context_tokens: float) -> float:
        """What one more decoding sequence adds to a step of a busy engine."""
        return self.dense_token_s + self.decode_sequence_s + self.context_token_s * context_tokens

    def front_end(self, prompt_tokens: float) -> float:
        """The part of a first token's time that is spent outside the steps."""
        return self.front_end_s + self.front_end_token_s * prompt_tokens

    def scaled(self, factor: float) -> "StepTimes":
        """The times of an engine that takes `factor` times as long for everything."""
        return replace(self, **{name: factor * getattr(self, name) for name in TIME_FIELDS})

    def as_prefill_cost(self) -> dict[str, float]:
        """The paper's C_prefill(b) = c0 + c1*b + c2*b² and the price of decoding, for a status."""
        return {
            "c0": self.step(0, 0, 0, 0),
            "c1": self.dense_token_s + self.prefill_token_s,
            "c2": self.prefill_token_squared_s,
            "sequence_s": self.reply_token(0),
            "context_s": self.context_token_s,
        }


TIME_FIELDS = tuple(field.name for field in fields(StepTimes) if field.name.endswith("_s"))
"""The fields that are in seconds."""
