"""A day of BurstGPT on engines that take two minutes to start, simulated.

    python -m benchmarks.autoscaling

The rival is the autoscaler of release 4b05ce6, which holds the engines at a fixed load. Both have
the default delays, one engine at least, and today's scheduler. An engine is paid for from the
moment that it is asked for until it has drained.

The trace has some 3,000 requests a day, which one engine would hardly notice. So the day is
played by many populations at once, each up to ten minutes late, on engines that are slowed down.
"""

import random
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import ceil, inf
from statistics import fmean
from typing import NamedTuple, Protocol

import numpy as np
import typer

from benchmarks.cells import recorded
from benchmarks.output import heading, row
from ewsjf_ray.config import AutoscalingSettings
from ewsjf_ray.engines.autoscaler import Autoscaler
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import clip

HOUR_S = 3600
START_S = 120
DECIDE_EVERY_S = 1.0
MOST_SHIFT_S = 600
SETTINGS = AutoscalingSettings(max_replicas=16)


class Scaler(Protocol):
    def decide(self, scheduler: Scheduler, now: float) -> int: ...


class FixedLoad:
    """Release 4b05ce6: a mean load of 0.8 over 30 s, behind Serve's own delays."""

    def __init__(self) -> None:
        self._target = 1
        self._loads: deque[float] = deque(maxlen=round(30 / DECIDE_EVERY_S))
        self._direction = 0
        self._since = 0.0

    def decide(self, scheduler: Scheduler, now: float) -> int:
        engines = [engine for engine in scheduler.engines.values() if not engine.draining]
        self._loads.append(fmean(self._load(scheduler, engine, now) for engine in engines))
        wanted = max(ceil(fmean(self._loads) * len(engines) / 0.8), 1)
        direction = (wanted > self._target) - (wanted < self._target)
        if direction != self._direction:
            self._direction, self._since = direction, now
        delay_s = SETTINGS.upscale_delay if direction > 0 else SETTINGS.downscale_delay
        if direction and now - self._since >= delay_s:
            self._target, self._direction = wanted, 0
        return self._target

    @staticmethod
    def _load(scheduler: Scheduler, engine: EngineLoad, now: float) -> float:
        if scheduler.waiting:
            return 1 + min(scheduler.waiting / max(scheduler.in_flight, 1), 1)
        kv = engine.kv_used(now) / engine.memory.capacity
        slots = engine.sequences / engine.capacity.max_num_seqs
        return min(max(kv, slots, bool(engine.prefill_tokens)), 1.0)


class Scaled(Routed):
    """Starts and drains engines as Serve does: the newest goes first."""

    def __init__(self, trace: Trace, setup: Setup, scaler: Scaler, until: float) -> None:
        super().__init__(trace, setup)
        self.engine_s = 0.0
        self.most_engines = 0
        self._scaler = scaler
        self._until = until
        self._ready = list(self.scheduler.engines)
        self._ready_at: deque[float] = deque()
        self.at(0, self._scale)

    def _scale(self) -> None:
        scheduler, starting = self.scheduler, self._ready_at
        while starting and starting[0] <= self.now:
            starting.popleft()
            self._ready.append(self.join(EngineModel(self.setup.profile, self.setup.flags)))
        wanted = min(max(self._scaler.decide(scheduler, self.now), 1), SETTINGS.max_replicas or 1)
        while len(self._ready) + len(starting) < wanted:
            starting.append(self.now + START_S)
        while len(self._ready) + len(starting) > wanted:
            if starting:
                starting.pop()
            else:
                scheduler.pause_engine(self._ready.pop(), inf)
        for engine in list(scheduler.engines.values()):
            if engine.draining and not engine.leases:
                scheduler.remove_engine(engine.id)
        self.dispatch()
        self.most_engines = max(self.most_engines, len(scheduler.engines))
        self.engine_s += (len(scheduler.engines) + len(starting)) * DECIDE_EVERY_S
        if self.now < self._until:
            self.at(self.now + DECIDE_EVERY_S, self._scale)


class Scenario(NamedTuple):
    from_hour: float
    hours: float
    populations: int
    slowdown: float

    def trace(self) -> Trace:
        start, chance = self.from_hour * HOUR_S, random.Random(0)
        week = recorded("BurstGPT_1_first7days.csv").requests
        own = [each for each in week if 0 <= each.arrived_at - start < self.hours * HOUR_S]
        shifts = [chance.uniform(0, MOST_SHIFT_S) for _ in range(self.populations)]
        rows = [r._replace(arrived_at=r.arrived_at - start + s) for s in shifts for r in own]
        return Trace(sorted(rows, key=lambda each: each.arrived_at))

    def setup(self) -> Setup:
        """With the balanced SLO of the goodput benchmark."""
        profile = PROFILES["llama2-13b-a100"]
        profile = profile.changed(times=(times := profile.times.scaled(self.slowdown)))
        slo = Slo(
            ttft=40 * times.idle_step_s,
            ttft_per_1k_tokens=5 * times.prefill(0, 1000),
            tpot=5 * times.idle_step_s,
        )
        return Setup(profile, engines=1, flags=default_flags(profile, slo), slo=slo)


def play(scenario: Scenario, by_slo: bool) -> list[str]:
    setup = scenario.setup()
    trace = clip(scenario.trace(), setup.profile.max_model_len).trace
    scaler = Autoscaler(SETTINGS, engines=1, now=0) if by_slo else FixedLoad()
    cluster = Scaled(trace, setup, scaler, until=scenario.hours * HOUR_S + MOST_SHIFT_S)
    timings = cluster.run().timings
    missed = 1 - (attainment(setup.slo, timings) or 0)
    return [
        "by the SLO" if by_slo else "at a fixed load (4b05ce6)",
        f"{len(trace.requests):,}",
        f"{missed:.2%}",
        f"{cluster.engine_s / HOUR_S:.1f}",
        str(cluster.most_engines),
        f"{np.max(timings.ttft):.0f}",
    ]


def main(
    from_hour: float = 0, hours: float = 24, populations: int = 35, slowdown: float = 3
) -> None:
    scenario = Scenario(from_hour, hours, populations, slowdown)
    columns = ("requests", "missed", "engine-hours", "most engines", "longest wait (s)")
    heading("Autoscaling (simulated)", "scaling", *columns)
    with ProcessPoolExecutor(2) as pool:
        for cells in pool.map(partial(play, scenario), (False, True)):
            row(*cells)


if __name__ == "__main__":
    typer.run(main)
