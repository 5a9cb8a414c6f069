"""Runs a trace through the production scheduler, or a rival, on a virtual clock."""

from math import inf

from ewsjf_ray.learning.loop import FIRST_PARTITION_AT
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.scheduling.backlog.baselines import BASELINES
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.balancers import LeastLoaded, LMetric, Sticky
from ewsjf_ray.simulation.cluster import Cluster
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.session_gate import SessionGate
from ewsjf_ray.simulation.setup import BalancerName, Result, Setup
from ewsjf_ray.workloads.trace import Trace

POLL_EVERY_S = 1.0
PARTITION_WINDOW = 8192
BALANCERS: dict[BalancerName, type[Cluster]] = {
    "least_loaded": LeastLoaded,
    "lmetric": LMetric,
    "sticky": Sticky,
    "session_gate": SessionGate,
}


def simulate(trace: Trace, setup: Setup) -> Result:
    """Requests must fit the profile's KV cache. The scheduler is never told an output's length."""
    return (_Routed if setup.ordering else BALANCERS[setup.balancer])(trace, setup).run()


class _Routed(Cluster):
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
        self._partition_at = FIRST_PARTITION_AT if setup.ordering not in BASELINES else inf
        self._alarm_at = inf
        self._polling = False

    def arrive(self, index: int) -> None:
        row = self.trace.requests[index]
        request = Request(
            self.now,
            Sizes(
                row.prompt_tokens,
                sequences=row.sequences,
                prompts=row.prompts,
                streamed=self.setup.streamed,
                blocks=row.blocks,
                block_tokens=self.trace.block_tokens,
            ),
            adapter=row.adapter,
        )
        self._index_of[request] = index
        self._scheduler.submit(request, self.now)
        self._learn(request.length)
        self._dispatch()
        if not self._polling:
            self._poll()

    def preload(self, engine: EngineModel, blocks: tuple[int, ...]) -> None:
        super().preload(engine, blocks)
        size, start = self.trace.block_tokens, self.trace.requests[0].arrived_at
        context = Request(start, Sizes(len(blocks) * size, blocks=blocks, block_tokens=size))
        self._scheduler.engines[str(self.engines.index(engine))].assume_cached(context, start)

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        if self.setup.streamed:
            for index in started:
                self._scheduler.first_token(self._leases[index], self.now)
        for index in finished:
            row = self.trace.requests[index]
            output_tokens = max(row.output_tokens, 1) * row.sequences
            self._scheduler.release(self._leases.pop(index), self.now, output_tokens)
        self._dispatch()

    def _learn(self, length: int) -> None:
        """Repartitions from the requests so far: early at first, then once for each window."""
        self.lengths.append(length)
        if (seen := len(self.lengths)) >= self._partition_at:
            self._partition_at = min(4 * seen, seen + PARTITION_WINDOW)
            recent = self.lengths[-PARTITION_WINDOW:]
            partition = self.setup.partition or refine_and_prune
            self.spans = partition(recent, self._scheduler.in_force.partitioning)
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
            self._scheduler.check_hits(engine_id, engine.prompt_tokens, engine.cached_tokens)
        self._dispatch()
        self._polling = bool(self._leases)
        if self._polling:
            self.at(self.now + POLL_EVERY_S, self._poll)
