"""Rivals without a gate: each request goes to an engine at once."""

from collections import deque

from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.cluster import Cluster
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace

CLASS_PRIORITY = 10**9
"""Added to vLLM's `priority` for each class, so that it counts for more than any length."""


class LeastLoaded(Cluster):
    """The fewest open requests. vLLM's `priority`, where it is on, is the prompt's length."""

    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self.open_requests = dict.fromkeys(self.engines, 0)
        self._held_batch: deque[int] = deque()
        self._batch_places = (setup.open_batch_calls or len(trace.requests)) * len(self.engines)

    def choose(self, index: int) -> EngineModel:
        return min(self.engines, key=self.open_requests.__getitem__)

    def place(self, index: int) -> None:
        self.open(self.choose(index), index, self.trace.requests[index].prompt_tokens)

    def open(self, engine: EngineModel, index: int, length: int) -> None:
        self.open_requests[engine] += 1
        self.send(engine, index, self.trace.requests[index].priority * CLASS_PRIORITY + length)

    def arrive(self, index: int) -> None:
        if self.trace.requests[index].priority is Priority.BATCH:
            self._held_batch.append(index)
            self._send_batch()
        else:
            self.place(index)

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        self.open_requests[engine] -= len(finished)
        for index in finished:
            self._batch_places += self.trace.requests[index].priority is Priority.BATCH
        self._send_batch()

    def _send_batch(self) -> None:
        while self._held_batch and self._batch_places:
            self._batch_places -= 1
            self.place(self._held_batch.popleft())


class Sticky(LeastLoaded):
    """A session stays on the engine that was least loaded when it began."""

    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self._engine_of: dict[int, EngineModel] = {}

    def choose(self, index: int) -> EngineModel:
        engine, session = super().choose(index), self.trace.requests[index].session
        return engine if session is None else self._engine_of.setdefault(session, engine)


class LMetric(LeastLoaded):
    """The least (uncached tokens in prefill, this request's included) x (open requests + 1).

    It sees the engines' caches as they truly are. vLLM's `priority` is the uncached length.
    """

    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self._in_prefill = dict.fromkeys(self.engines, 0)
        self._uncached: dict[int, int] = {}

    def place(self, index: int) -> None:
        row, block_tokens = self.trace.requests[index], self.trace.block_tokens
        uncached = {
            engine: max(row.prompt_tokens - engine.cache.look_up(row.blocks)[0] * block_tokens, 1)
            for engine in self.engines
        }
        engine = min(
            self.engines,
            key=lambda e: (self._in_prefill[e] + uncached[e]) * (self.open_requests[e] + 1),
        )
        self._in_prefill[engine] += uncached[engine]
        self._uncached[index] = uncached[engine]
        self.open(engine, index, uncached[engine])

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        self._in_prefill[engine] -= sum(self._uncached.pop(index) for index in started)
        super().hear(engine, started, finished)
