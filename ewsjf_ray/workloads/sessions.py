"""Sessions as a closed loop: each user runs them back to back, and waits for every reply."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import select

SHARED_TOKENS = 6144
"""Every session starts with the same instructions. Recorded block ids cannot show that."""
MAX_CONTEXT = 128_000
FASTEST_TOKEN_S = 0.005
"""Enough turns are drawn to keep the users busy on engines that are this fast."""
MAX_TURNS = 200_000
WARM_UP_SHARE = 1 / 6


class Turn(NamedTuple):
    prompt_tokens: int
    output_tokens: int
    pause_s: float
    blocks: NDArray[np.int64]
    """Ids that hold within its session."""
    after: tuple[int, ...]
    """Earlier turns of its session."""
    agent: int = 0
    """Sub-agents count from 1."""


class Session(NamedTuple):
    turns: Sequence[Turn]
    block_tokens: int


DrawSession = Callable[[np.random.Generator], Session]


def closed_loop(draw: DrawSession, users: Users, seed: int, context: int | None = None) -> Trace:
    """Draws sessions for each user until the run is full.

    A session ends where it outgrows the context, as an agent would compact it there.
    """
    warm_up_s = WARM_UP_SHARE * users.duration_s
    stop_at = warm_up_s + users.duration_s
    builder = _Builder(users, min(context or inf, MAX_CONTEXT * users.size_scale))
    for user in range(users.count):
        rng = np.random.default_rng([seed, user])
        clock, last, unfit = rng.uniform(0, warm_up_s / 10), None, 0
        while clock < stop_at:
            rows = len(builder.rows)
            clock, last = builder.add(draw(rng), clock, last, stop_at)
            unfit = unfit + 1 if len(builder.rows) == rows else 0
            if unfit > 1000:
                raise ValueError(
                    f"no session fits a context of {builder.context:,.0f} tokens: take a profile "
                    "or a model with a longer one, or shrink the sessions with --size-scale"
                )
            if len(builder.rows) > MAX_TURNS:
                raise ValueError(f"that is over {MAX_TURNS:,} turns: lower --users or --duration")
    return _in_order(Trace(builder.rows, builder.block_tokens, warm_up_s, stop_at))


class _Builder:
    def __init__(self, users: Users, context: float) -> None:
        self.rows: list[TraceRequest] = []
        self.context = context
        self.block_tokens = Trace(()).block_tokens
        self._users = users
        self._shared = int(SHARED_TOKENS * users.size_scale) // self.block_tokens
        self._block_ids = count(self._shared)
        self._agent_ids = count()

    def add(
        self, session: Session, clock: float, last: int | None, stop_at: float
    ) -> tuple[float, int | None]:
        """Appends a session after request `last`, which ends at `clock` at the earliest.

        Returns the same two things for the session's own last request.
        """
        users, first = self._users, len(self.rows)
        ids, agents = _Renumbered(self._block_ids), _Renumbered(self._agent_ids)
        ends_at: list[float] = []
        opening = () if last is None else (last,)
        for turn in session.turns:
            prompt = max(round(turn.prompt_tokens * users.size_scale), 1)
            output = max(round(turn.output_tokens * users.size_scale), 1)
            pause = min(turn.pause_s, users.pause_cap_s) * users.pause_scale
            sent_at = max((ends_at[each] for each in turn.after), default=clock) + pause
            if prompt + output > self.context:
                break
            after = tuple(first + each for each in turn.after) or opening
            blocks = self._blocks(turn, session.block_tokens, prompt, ids)
            self.rows.append(
                TraceRequest(
                    sent_at,
                    prompt,
                    output,
                    blocks,
                    after=after,
                    pause_s=pause,
                    session=agents[turn.agent],
                )
            )
            ends_at.append(sent_at + output * FASTEST_TOKEN_S)
            if sent_at >= stop_at and not turn.agent:
                break
        return (ends_at[-1], len(self.rows) - 1) if ends_at else (clock, last)

    def _blocks(self, turn: Turn, size: int, prompt: int, ids: "_Renumbered") -> tuple[int, ...]:
        """Names our blocks, each by its position and the recorded block in which it ends."""
        stride = self.block_tokens / self._users.size_scale / size
        whole = min(prompt // self.block_tokens, int(len(turn.blocks) / stride))
        shared = 0 if turn.agent else min(self._shared, whole)
        ends = np.ceil(np.arange(shared + 1, whole + 1) * stride - 1e-9).astype(int) - 1
        names = zip(count(shared), turn.blocks[ends].tolist())
        return (*range(shared), *map(ids.__getitem__, names))


class _Renumbered(dict[object, int]):
    def __init__(self, numbers: Iterator[int]) -> None:
        self._numbers = numbers

    def __missing__(self, name: object) -> int:
        number = self[name] = next(self._numbers)
        return number


def _in_order(trace: Trace) -> Trace:
    rows = trace.requests
    return select(trace, sorted(range(len(rows)), key=lambda index: rows[index].arrived_at))
