"""Coding agents' sessions without a file: log-normal sizes, fitted to recorded Claude Code ones.

docs/workloads.md has the fit.
"""

from math import log
from typing import NamedTuple

import numpy as np

from ewsjf_ray.workloads.sessions import MAX_CONTEXT, Session, Turn

BLOCK_TOKENS = 64


class LogNormal(NamedTuple):
    median: float
    sigma: float

    def draw(self, rng: np.random.Generator, count: int) -> list[float]:
        return list(rng.lognormal(log(self.median), self.sigma, count).tolist())


FIRST_PROMPT = LogNormal(29_600, 0.7)
GROWTH = LogNormal(780, 1.16)
OUTPUT = LogNormal(240, 0.95)
PAUSE_S = LogNormal(11, 1.4)
MEAN_TURNS = 100
"""Of a session that is not cut short. Most outgrow their context sooner."""


def agent_session(rng: np.random.Generator) -> Session:
    """Draws a session in which each turn sends all that came before, and a little more."""
    count = int(rng.geometric(1 / MEAN_TURNS))
    prompts = np.cumsum(FIRST_PROMPT.draw(rng, 1) + GROWTH.draw(rng, count - 1))
    blocks = np.arange(MAX_CONTEXT // BLOCK_TOKENS)
    sizes = zip(prompts.tolist(), OUTPUT.draw(rng, count), PAUSE_S.draw(rng, count), strict=True)
    turns = [
        Turn(int(prompt), int(output), pause, blocks[: int(prompt) // BLOCK_TOKENS], (at - 1,)[:at])
        for at, (prompt, output, pause) in enumerate(sizes)
    ]
    return Session(turns, BLOCK_TOKENS)
