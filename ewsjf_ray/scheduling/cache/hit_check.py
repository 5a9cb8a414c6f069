"""Checks a cache mirror against vLLM's own count of cached tokens, and corrects its size."""

from math import inf

TOLERANCE = 0.02
"""Of the prompt tokens."""
STEP = 1.1
MIN_SCALE, MAX_SCALE = 0.25, 8.0


class HitCheck:
    """Shares are compared, not counts: the two are read at different moments."""

    def __init__(self, window_tokens: int) -> None:
        self.scale = 1.0
        """How much the engine really keeps, over what it says it has room for."""
        self.expected_share: float | None = None
        self.real_share: float | None = None
        """The cached part of the prompt tokens in the last window."""
        self._window_tokens = window_tokens
        self._counters = (inf, inf)
        self._restart(inf, inf)

    def expect(self, prompt_tokens: int, cached_tokens: int, unseen_tokens: float) -> None:
        """`unseen_tokens` may be cached without our knowing: a last reply, or part of a block."""
        self._prompt += prompt_tokens
        self._cached += cached_tokens
        self._unseen += unseen_tokens

    def evicted(self) -> None:
        self._has_evicted = True

    def read(self, prompt_tokens: float, cached_tokens: float) -> None:
        """Takes vLLM's running totals."""
        prompt, cached = prompt_tokens - self._counters[0], cached_tokens - self._counters[1]
        if prompt < 0 or cached < 0:
            return self._restart(prompt_tokens, cached_tokens)
        if not prompt or not self._prompt:
            return
        full = min(prompt, self._prompt) >= self._window_tokens
        if full or not self._judged:
            self.expected_share, self.real_share = self._cached / self._prompt, cached / prompt
        if full:
            self._correct(cached / prompt - self._cached / self._prompt)
            self._restart(prompt_tokens, cached_tokens, judged=True)

    def _correct(self, surplus: float) -> None:
        if surplus < -TOLERANCE:
            self.scale = max(self.scale / STEP, MIN_SCALE)
        elif self._has_evicted and surplus > TOLERANCE + self._unseen / self._prompt:
            self.scale = min(self.scale * STEP, MAX_SCALE)
        elif self.scale < 1:
            # A mirror that is too small may never be shown wrong, so it creeps back.
            self.scale = min(self.scale * STEP**0.25, 1.0)

    def _restart(self, prompt_tokens: float, cached_tokens: float, *, judged: bool = False) -> None:
        self._counters = (prompt_tokens, cached_tokens)
        self._prompt = self._cached = 0
        self._unseen = 0.0
        self._has_evicted = False
        self._judged = judged
