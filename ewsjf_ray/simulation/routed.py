"""The production scheduler and strategic loop in front of simulated engines.

They are told what the Routers and the engines' metrics would tell them, and as late.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from ewsjf_ray.config import LearningSettings
from ewsjf_ray.learning.loop import StrategicLoop
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.protocol.messages import TICK_S
from ewsjf_ray.protocol.seniority import Seniority
from ewsjf_ray.scheduling.backlog.ordering import BASELINES
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.cluster import Cluster
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.setup import Result, Setup
from ewsjf_ray.workloads.trace import Trace

TICKS_IN_A_POLL = 2
LEARNING = LearningSettings()


class Routed(Cluster):
    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        assert setup.ordering is not None
        self.delay = setup.relay_delay_s
        self.scheduler = Scheduler(setup.policy, setup.ordering)
        self.scheduler.slo, self.scheduler.guard = setup.slo, setup.guard
        self.scheduler.prior = setup.profile.times.scaled(setup.prior_error)
        self.scheduler.set_tenant_weights(setup.tenant_weights)
        self.monitor = Monitor(max(len(trace.requests), 1))
        self.engine_by_id: dict[str, EngineModel] = {}
        for engine in self.engines:
            self.join(engine)
        self._loop = StrategicLoop(
            self.scheduler, self.monitor, self._run_here, learns_times=setup.learns_times
        )
        self._seniority = Seniority()
        self._requests: dict[int, Request] = {}
        self._index_of: dict[Request, int] = {}
        self._leases: dict[int, Lease] = {}
        self._lengths: list[int] = []
        self._alarm_at = inf
        self._ticks = 0
        self._is_ticking = False

    def join(self, engine: EngineModel) -> str:
        """Tells the scheduler of an engine. Returns its id."""
        engine_id = str(len(self.engine_by_id))
        self.engine_by_id[engine_id] = engine
        prior = engine.profile.times.scaled(self.setup.prior_error)
        self.scheduler.add_engine(engine_id, engine.capacity, prior)
        return engine_id

    def arrive(self, index: int) -> None:
        row = self.trace.requests[index]
        sizes = Sizes(
            row.prompt_tokens,
            sequences=row.sequences,
            prompts=row.prompts,
            streamed=self.setup.streamed,
            blocks=row.blocks,
            block_tokens=self.trace.block_tokens,
        )
        request = Request(
            self._seniority.arrival_of(index, self.now, self.now),
            sizes,
            tenant=row.tenant,
            priority=row.priority,
            adapter=row.adapter,
            ttft_s=row.slo_ttft_s,
            tpot_s=row.slo_tpot_s,
        )
        self._requests[index], self._index_of[request] = request, index
        self.scheduler.submit(request, self.now)
        self.monitor.arrived(request)
        self._lengths.append(request.length)
        self.dispatch()
        if not self._is_ticking:
            self._tick()

    def preload(self, engine: EngineModel, blocks: tuple[int, ...]) -> None:
        super().preload(engine, blocks)
        size, start = self.trace.block_tokens, self.trace.requests[0].arrived_at
        context = Request(start, Sizes(len(blocks) * size, blocks=blocks, block_tokens=size))
        self.scheduler.engines[str(self.engines.index(engine))].assume_cached(context, start)

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        for index in started if self.setup.streamed else ():
            self.scheduler.first_token(self._leases[index], self.now)
            self.monitor.first_token(self._requests[index], self.now)
        for index in finished:
            row = self.trace.requests[index]
            output_tokens = max(row.output_tokens, 1) * row.sequences
            lease, cached_tokens = self._leases.pop(index), self.reported_hit(index)
            self.scheduler.release(lease, self.now, output_tokens, cached_tokens)
            self.monitor.ended(self._requests.pop(index), self.now, output_tokens)
        self.dispatch()

    def reported_hit(self, index: int) -> int:
        """The cached tokens in a reply's `usage`."""
        return int(self._cached_tokens[index])

    def withdraw(self, index: int, engine: EngineModel | None) -> bool:
        request = self._requests[index]
        if engine:
            self.scheduler.release(self._leases.pop(index), self.now)
        elif self.scheduler.cancel(request, self.now):
            del self._index_of[request]
        else:
            return False
        self.monitor.ended(self._requests.pop(index), self.now)
        self._seniority.gave_up(index, request.arrived_at, self.now)
        self.dispatch()
        return True

    def dispatch(self) -> None:
        for lease in self.scheduler.dispatch(self.now):
            index = self._index_of.pop(lease.request)
            self._leases[index] = lease
            self.monitor.admitted(lease)
            self.at(self.now + self.delay, self.send, self.engine_by_id[lease.engine_id], index)
        if self.scheduler.wake_at < self._alarm_at:
            self._alarm_at = self.scheduler.wake_at
            self.at(max(self._alarm_at, self.now), self._wake)

    def result(self) -> Result:
        spans = [] if self.setup.ordering in BASELINES else self.scheduler.spans
        return replace(super().result(), lengths=self._lengths, spans=spans, monitor=self.monitor)

    def _wake(self) -> None:
        if self.now >= self._alarm_at:
            self._alarm_at = inf
            self.dispatch()

    def _tick(self) -> None:
        """A heartbeat of the Routers, and now and then a poll and a step of the strategic loop."""
        self._ticks += 1
        if self.setup.streamed:
            self._report_replies()
        if self._ticks % TICKS_IN_A_POLL == 0:
            for engine_id, engine in self.engine_by_id.items():
                usage = engine.cache.used / engine.cache.capacity
                self.scheduler.correct_engine(engine_id, usage, engine.waiting, self.now)
            # With `_run_here` the step never waits, so it needs no event loop.
            with suppress(StopIteration):
                self._loop.step(LEARNING, lambda: self.now).send(None)
            self.dispatch()
        self._is_ticking = bool(self._leases)
        if self._is_ticking:
            self.at(self.now + TICK_S, self._tick)

    def _report_replies(self) -> None:
        for index, (engine, sequences) in self.running.items():
            if (lease := self._leases[index]).answered:
                tokens = sum(map(engine.output_so_far, sequences))
                self.scheduler.progress(lease, tokens, self.now)

    async def _run_here(self, partition: Callable[..., Any], *args: Any) -> Any:
        return (self.setup.partition or partition)(*args)
