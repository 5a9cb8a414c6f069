"""Runs a trace through the production scheduler, or straight to the engines, on a virtual clock."""

from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ewsjf_ray.learning.loop import FIRST_PARTITION_AT
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.scheduling.queues import Span
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.engine import EngineModel, Flags, Sequence, Step
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.workloads.trace import Trace

POLL_EVERY_S = 1.0
PARTITION_WINDOW = 8192


@dataclass(frozen=True, slots=True)
class Setup:
    profile: Profile
    engines: int = 4
    flags: Flags = field(default_factory=Flags)
    ordering: str | None = "ewsjf"
    """None is plain vLLM: no gate, and each request goes at once to the least loaded engine."""
    policy: Policy = field(default_factory=Policy)
    guard: Guard | None = field(default_factory=Guard)
    partition: Callable[[ArrayLike, Partitioning], list[Span]] = refine_and_prune
    relay_delay_s: float = 0.002
    """Each way between the Router and an engine. Plain vLLM does not pay it."""
    streamed: bool = True


@dataclass(frozen=True, slots=True)
class Result:
    timings: Timings
    lengths: list[int]
    """What the scheduler ordered by: each prompt's uncached tokens. Empty for plain vLLM."""
    spans: list[Span]
    cached_share: float
    """The part of all prompt tokens that the engines found cached."""


def simulate(trace: Trace, setup: Setup) -> Result:
    """Requests must fit the profile's KV cache. The scheduler is never told an output's length."""
    return (_Direct if setup.ordering is None else _Routed)(trace, setup).run()


class _Cluster:
    """The clock and the engines. A subclass decides how requests get to them."""

    delay = 0.0

    def __init__(self, trace: Trace, setup: Setup) -> None:
        self.trace = trace
        self.setup = setup
        self.now = 0.0
        self.engines = [
            EngineModel(setup.profile, setup.flags, trace.block_tokens)
            for _ in range(setup.engines)
        ]
        self.lengths: list[int] = []
        self.spans: list[Span] = []
        self._stepping: set[EngineModel] = set()
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serials = count()
        self._first_token_at = np.full(len(trace.requests), np.nan)
        self._finished_at = np.full(len(trace.requests), np.nan)
        self._cached_tokens = 0

    def arrive(self, index: int) -> None:
        raise NotImplementedError

    def hear(self, engine: EngineModel, step: Step) -> None:
        raise NotImplementedError

    def run(self) -> Result:
        requests = self.trace.requests
        for index, request in enumerate(requests):
            self._run_until(request.arrived_at)
            self.now = request.arrived_at
            self.arrive(index)
        self._run_until(inf)
        timings = Timings(
            prompt_tokens=np.array([request.prompt_tokens for request in requests], np.int64),
            output_tokens=np.array([max(r.output_tokens, 1) for r in requests], np.int64),
            arrived_at=np.array([request.arrived_at for request in requests], np.float64),
            first_token_at=self._first_token_at,
            finished_at=self._finished_at,
        )
        cached_share = self._cached_tokens / max(int(timings.prompt_tokens.sum()), 1)
        return Result(timings, self.lengths, self.spans, cached_share)

    def at(self, time: float, action: Callable[..., None], *args: Any) -> None:
        heappush(self._events, (time, next(self._serials), action, args))

    def send(self, engine: EngineModel, index: int) -> None:
        _, prompt_tokens, output_tokens, blocks = self.trace.requests[index][:4]
        engine.add(Sequence(max(prompt_tokens, 1), output_tokens, blocks, prompt_tokens, index))
        if engine not in self._stepping:
            self._stepping.add(engine)
            self.at(self.now, self._step, engine)

    def _run_until(self, time: float) -> None:
        events = self._events
        while events and events[0][0] <= time:
            self.now, _, action, args = heappop(events)
            action(*args)

    def _step(self, engine: EngineModel) -> None:
        if not engine.busy:
            self._stepping.remove(engine)
            return
        step = engine.step()
        ends_at = self.now + step.seconds
        self.at(ends_at, self._step, engine)
        if step.first_tokens or step.finished:
            heard_at = ends_at + self.delay
            for sequence in step.first_tokens:
                self._first_token_at[sequence.owner] = heard_at
                self._cached_tokens += sequence.cached_tokens
            for sequence in step.finished:
                self._finished_at[sequence.owner] = heard_at
            self.at(heard_at, self.hear, engine, step)


class _Direct(_Cluster):
    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self._open_requests = dict.fromkeys(self.engines, 0)

    def arrive(self, index: int) -> None:
        engine = min(self.engines, key=self._open_requests.__getitem__)
        self._open_requests[engine] += 1
        self.send(engine, index)

    def hear(self, engine: EngineModel, step: Step) -> None:
        self._open_requests[engine] -= len(step.finished)


class _Routed(_Cluster):
    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        assert setup.ordering is not None
        self.delay = setup.relay_delay_s
        self._scheduler = Scheduler(setup.policy, setup.ordering)
        self._scheduler.cost = setup.profile.prefill_cost()
        self._scheduler.guard = setup.guard
        self._engine_by_id = {str(number): engine for number, engine in enumerate(self.engines)}
        for engine_id, engine in self._engine_by_id.items():
            self._scheduler.add_engine(engine_id, engine.capacity)
        self._index_of: dict[Request, int] = {}
        self._leases: dict[int, Lease] = {}
        self._partition_at = FIRST_PARTITION_AT if setup.ordering == "ewsjf" else inf
        self._alarm_at = inf
        self._polling = False

    def arrive(self, index: int) -> None:
        row = self.trace.requests[index]
        request = Request(
            row.arrived_at,
            row.prompt_tokens,
            streamed=self.setup.streamed,
            blocks=row.blocks,
            block_tokens=self.trace.block_tokens,
        )
        self._index_of[request] = index
        self._scheduler.submit(request, self.now)
        self._learn(request.length)
        self._dispatch()
        if not self._polling:
            self._poll()

    def hear(self, engine: EngineModel, step: Step) -> None:
        if self.setup.streamed:
            for sequence in step.first_tokens:
                self._scheduler.first_token(self._leases[sequence.owner], self.now)
        for sequence in step.finished:
            self._scheduler.release(
                self._leases.pop(sequence.owner), self.now, sequence.output_tokens
            )
        self._dispatch()

    def _learn(self, length: int) -> None:
        """Repartitions from the requests so far: early at first, then once for each window."""
        self.lengths.append(length)
        if (seen := len(self.lengths)) >= self._partition_at:
            self._partition_at = min(4 * seen, seen + PARTITION_WINDOW)
            recent = self.lengths[-PARTITION_WINDOW:]
            self.spans = self.setup.partition(recent, self.setup.policy.partitioning)
            self._scheduler.repartition(self.spans, self.now)

    def _dispatch(self) -> None:
        for lease in self._scheduler.dispatch(self.now):
            index = self._index_of.pop(lease.request)
            self._leases[index] = lease
            self.at(self.now + self.delay, self.send, self._engine_by_id[lease.engine_id], index)
        if self._scheduler.wake_at < self._alarm_at:
            self._alarm_at = self._scheduler.wake_at
            self.at(max(self._alarm_at, self.now), self._wake)

    def _wake(self) -> None:
        if self.now >= self._alarm_at:
            self._alarm_at = inf
            self._dispatch()

    def _poll(self) -> None:
        for engine_id, engine in self._engine_by_id.items():
            usage = engine.cache.used / engine.cache.capacity
            self._scheduler.correct_engine(engine_id, usage, engine.waiting, self.now)
        self._dispatch()
        self._polling = bool(self._leases)
        if self._polling:
            self.at(self.now + POLL_EVERY_S, self._poll)
