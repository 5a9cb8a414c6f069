"""Token counts without a tokenizer: a linear model, refitted to the counts that engines report."""

import re
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

SAMPLES = 256
REFIT_EVERY = 32
PRIOR_STRENGTH = 0.1
"""The weight of the prior, where each sample has 1. It settles what the samples leave open."""

split = re.compile(r"[!-~]{1,32}|[^\s!-~]").findall
"""Rough tokens: a run of printable ASCII, or any other character that is not a space."""


class Features(NamedTuple):
    words: float
    ascii_chars: float
    other_chars: float
    messages: float


TYPICAL_MODEL = Features(words=0.3, ascii_chars=0.19, other_chars=0.9, messages=5)
WORD_COUNT = Features(words=1, ascii_chars=0, other_chars=0, messages=0)
"""How the simulated engine counts."""


def features_of(text: str, pieces: int) -> Features:
    """What the model sees of a text. `pieces` is the length of `split(text)`."""
    ascii_chars = len(text.encode("ascii", "ignore"))
    other_chars = len(text) - ascii_chars
    return Features(max(pieces - other_chars, 0), ascii_chars, other_chars, 0)


class Estimator:
    def __init__(self, prior: Features = TYPICAL_MODEL) -> None:
        self._prior = self._weights = prior
        self._samples: deque[list[float]] = deque(maxlen=SAMPLES)
        self._seen = 0

    def tokens(self, features: Features) -> int:
        return round(sum(w * x for w, x in zip(self._weights, features, strict=True)))

    def learn(self, features: Features, true_tokens: int) -> None:
        # Dividing by the answer fits the relative error, so long prompts do not drown short ones.
        self._samples.append([x / true_tokens for x in features])
        self._seen += 1
        if self._seen < REFIT_EVERY or self._seen % REFIT_EVERY == 0:
            pull = np.diag(PRIOR_STRENGTH / np.array(TYPICAL_MODEL))
            rows = np.vstack([np.array(self._samples), pull])
            targets = np.concatenate([np.ones(len(self._samples)), pull @ self._prior])
            self._weights = Features(*nnls(rows, targets)[0].tolist())
