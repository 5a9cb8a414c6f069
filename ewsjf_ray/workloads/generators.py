"""Synthetic workloads, each fixed by its seed."""

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.workloads.trace import Trace, TraceRequest


@dataclass(frozen=True, slots=True)
class Mix:
    """Prompts are uniform over one of two ranges, ends included. Outputs are exponential."""

    short_share: float = 0.8
    short: tuple[int, int] = (32, 256)
    long: tuple[int, int] = (1024, 4096)
    mean_output: float = 64

    @property
    def mean_prompt(self) -> float:
        return (self.short_share * sum(self.short) + (1 - self.short_share) * sum(self.long)) / 2


MIXED = Mix()
SHIFTED = Mix(short_share=0.65, short=(256, 512), long=(1536, 3072))


@dataclass(frozen=True, slots=True)
class Chat:
    """Sizes are in tokens. docs/workloads.md gives the ground for each."""

    system_prompt: int = 512
    mean_turns: float = 5
    mean_message: float = 128
    mean_reply: float = 211
    seconds_per_reply_token: float = 0.03
    mean_pause_s: float = 10
    context: int = 4096


CHAT = Chat()


def poisson_arrivals(requests: int, rate: float, rng: np.random.Generator) -> NDArray[np.float64]:
    return np.cumsum(rng.exponential(1 / rate, requests))


def mixed(requests: int, rate: float, seed: int = 0, mix: Mix = MIXED) -> Trace:
    """Poisson arrivals of short and long prompts that share no prefix."""
    return Trace(_draw(mix, requests, rate, np.random.default_rng(seed)))


def shifting(requests: int, rate: float, seed: int = 0, after: Mix = SHIFTED) -> Trace:
    """The mixed workload for half of the requests, then other lengths.

    Both halves offer the same prompt tokens a second, so the shape changes and the load does not.
    """
    rng = np.random.default_rng(seed)
    tokens_per_s = rate * (MIXED.mean_prompt + after.mean_prompt) / 2
    first = _draw(MIXED, requests - requests // 2, tokens_per_s / MIXED.mean_prompt, rng)
    shift_at = first[-1].arrived_at if first else 0.0
    second = _draw(after, requests // 2, tokens_per_s / after.mean_prompt, rng, shift_at)
    return Trace(first + second)


def chat(requests: int, rate: float, seed: int = 0, shape: Chat = CHAT) -> Trace:
    """Conversations with one system prompt, where each turn sends all that came before.

    Arrivals are Poisson. One continues the conversation that has been due longest, or else starts
    a new one, so which conversations overlap depends on the rate.
    """
    rng = np.random.default_rng(seed)
    block_tokens = Trace(()).block_tokens
    block_ids = count()
    system_blocks = tuple(islice(block_ids, shape.system_prompt // block_tokens))
    due: list[tuple[float, int, tuple[int, ...]]] = []
    rows = []
    for now in poisson_arrivals(requests, rate, rng).tolist():
        message, reply = _lengths(rng.exponential([shape.mean_message, shape.mean_reply]))
        history, blocks = shape.system_prompt, system_blocks
        if due and due[0][0] <= now:
            _, earlier, earlier_blocks = heappop(due)
            if earlier + message + reply <= shape.context:
                history, blocks = earlier, earlier_blocks
        prompt = history + message
        blocks += tuple(islice(block_ids, prompt // block_tokens - len(blocks)))
        rows.append(TraceRequest(now, prompt, reply, blocks))
        pause = reply * shape.seconds_per_reply_token + rng.exponential(shape.mean_pause_s)
        if rng.random() >= 1 / shape.mean_turns:
            heappush(due, (now + pause, prompt + reply, blocks))
    return Trace(rows, block_tokens)


GENERATORS: dict[str, Callable[[int, float, int], Trace]] = {
    "mixed": mixed,
    "shifting": shifting,
    "chat": chat,
}


def _draw(
    mix: Mix, requests: int, rate: float, rng: np.random.Generator, start: float = 0.0
) -> list[TraceRequest]:
    arrivals = start + poisson_arrivals(requests, rate, rng)
    prompts = np.where(
        rng.random(requests) < mix.short_share,
        rng.integers(*mix.short, requests, endpoint=True),
        rng.integers(*mix.long, requests, endpoint=True),
    )
    outputs = _lengths(rng.exponential(mix.mean_output, requests))
    return list(map(TraceRequest, arrivals.tolist(), prompts.tolist(), outputs))


def _lengths(draws: NDArray[np.float64]) -> list[int]:
    return np.maximum(draws.round(), 1).astype(int).tolist()
