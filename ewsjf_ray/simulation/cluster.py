"""A virtual clock, the engines, and the callers that a trace describes."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any

import numpy as np

from ewsjf_ray.learning.timings import Timings, cached_share, objective_columns
from ewsjf_ray.simulation.engine import EngineModel, Sequence, Step
from ewsjf_ray.simulation.setup import Result, Setup
from ewsjf_ray.workloads.trace import Followers, Trace

RETRY_AFTER_S = 0.5
"""From a client's timeout to its next try."""


class Cluster:
    """A subclass decides how requests, each known by its index, get to the engines."""

    delay = 0.0

    def __init__(self, trace: Trace, setup: Setup) -> None:
        self.trace = trace
        self.setup = setup
        self.now = 0.0
        self.engines = [
            EngineModel(profile, flags, trace.block_tokens) for profile, flags in setup.each_engine
        ]
        self.running: dict[int, tuple[EngineModel, list[Sequence]]] = {}
        """The requests that have reached an engine."""
        self._stepping: set[EngineModel] = set()
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serials = count()
        self._arrived_at, self._first_token_at, self._finished_at, self._cached_tokens = np.full(
            (4, len(trace.requests)), np.nan
        )
        self._unfinished = [row.sequences for row in trace.requests]
        self._followers = Followers(trace)

    def arrive(self, index: int) -> None:
        raise NotImplementedError

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        """Of the requests that have just given their first token, and their last."""
        raise NotImplementedError

    def withdraw(self, index: int, engine: EngineModel | None) -> bool:
        """Forgets a request whose client has timed out. False if it cannot be done just now."""
        if engine:
            self.hear(engine, started=[index], finished=[index])
        return engine is not None

    def preload(self, engine: EngineModel, blocks: tuple[int, ...]) -> None:
        if engine.capacity.prefix_caching:
            engine.cache.preload(blocks)

    def run(self) -> Result:
        stop_at = self.trace.stop_at
        self._warm_up()
        for index, row in enumerate(self.trace.requests):
            if not row.after and row.arrived_at < stop_at:
                self._run_until(row.arrived_at)
                self.now = row.arrived_at
                self._arrive(index)
        self._run_until(stop_at)
        return self.result()

    def at(self, time: float, action: Callable[..., None], *args: Any) -> None:
        heappush(self._events, (time, next(self._serials), action, args))

    def send(self, engine: EngineModel, index: int, priority: int = 0) -> None:
        """The request reaches the engine's scheduler once its front end has read it."""
        front_end_s = engine.profile.times.front_end(self.trace.requests[index].prompt_tokens)
        self.at(self.now + front_end_s, self._add, engine, index, priority)

    def _add(self, engine: EngineModel, index: int, priority: int) -> None:
        row = self.trace.requests[index]
        prompt_tokens = max(row.prompt_tokens // row.prompts, 1)
        sequences = [
            Sequence(prompt_tokens, row.output_tokens, row.blocks, priority, index, row.adapter)
            for _ in range(row.sequences)
        ]
        self.running[index] = (engine, sequences)
        for sequence in sequences:
            engine.add(sequence)
        if engine not in self._stepping:
            self._stepping.add(engine)
            self.at(self.now, self._step, engine)

    def _warm_up(self) -> None:
        """Contexts that were cached when the recording began go to the emptiest engine."""
        size, rows = self.trace.block_tokens, self.trace.requests
        if not any(row.cached_tokens for row in rows):
            return
        room = {e: max(e.capacity.kv_tokens, e.capacity.host_kv_tokens) for e in self.engines}
        seen: set[int] = set()
        for row in rows:
            blocks = row.blocks[: row.cached_tokens // size]
            if blocks and blocks[-1] not in seen:
                engine = max(room, key=room.__getitem__)
                if room[engine] < len(blocks) * size:
                    return
                room[engine] -= len(blocks) * size
                self.preload(engine, blocks)
            seen.update(row.blocks)

    def _run_until(self, time: float) -> None:
        events = self._events
        while events and events[0][0] <= time:
            self.now, _, action, args = heappop(events)
            action(*args)

    def _arrive(self, index: int) -> None:
        self._arrived_at[index] = self.now
        self._try(index)

    def _try(self, index: int) -> None:
        if timeout_s := self.setup.client_timeout_s:
            self.at(self.now + timeout_s, self._time_out, index)
        self.arrive(index)

    def _time_out(self, index: int) -> None:
        engine, sequences = self.running.get(index, (None, []))
        if self._first_token_at[index] <= self.now or any(each.generated for each in sequences):
            return
        if engine:
            del self.running[index]
            for sequence in sequences:
                engine.abort(sequence)
        if self.withdraw(index, engine):
            self.at(self.now + RETRY_AFTER_S, self._try, index)
        else:
            self.at(self.now + RETRY_AFTER_S, self._time_out, index)

    def _step(self, engine: EngineModel) -> None:
        if not engine.busy:
            self._stepping.remove(engine)
            return
        step = engine.step()
        ends_at = self.now + step.seconds
        self.at(ends_at, self._step, engine)
        if step.first_tokens or step.finished:
            self.at(ends_at + self.delay, self._hear, engine, step)

    def _hear(self, engine: EngineModel, step: Step) -> None:
        started, finished = [], []
        for sequence in step.first_tokens:
            if not self._first_token_at[index := sequence.owner] <= self.now:
                self._first_token_at[index] = self.now
                self._cached_tokens[index] = sequence.cached_tokens
                started.append(index)
        for sequence in step.finished:
            self._unfinished[index := sequence.owner] -= 1
            if not self._unfinished[index]:
                self._finished_at[index] = self.now
                finished.append(index)
                del self.running[index]
                self._release_followers(index)
        self.hear(engine, started, finished)

    def _release_followers(self, index: int) -> None:
        for follower in self._followers.freed_by(index):
            self.at(self.now + self.trace.requests[follower].pause_s, self._arrive, follower)

    def result(self) -> Result:
        rows = self.trace.requests
        kept = np.isfinite(self._arrived_at) & ~(self._finished_at < self.trace.warm_up_s)
        prompt_tokens = np.array([row.prompt_tokens for row in rows], np.int64)[kept]
        cached = self._cached_tokens[kept]
        timings = Timings(
            prompt_tokens=prompt_tokens,
            output_tokens=np.array([max(row.output_tokens, 1) for row in rows], np.int64)[kept],
            arrived_at=self._arrived_at[kept],
            first_token_at=np.fmin(self._first_token_at[kept], self.trace.stop_at),
            finished_at=self._finished_at[kept],
            seconds=self.trace.measured_s,
            cached_share=cached_share(prompt_tokens, cached),
            **objective_columns([rows[index] for index in np.flatnonzero(kept).tolist()]),
        )
        return Result(timings, np.flatnonzero(kept), lengths=[], spans=[])
