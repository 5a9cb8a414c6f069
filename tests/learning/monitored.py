"""What a queue manager would have observed of simulated traffic."""

from unittest.mock import patch

import numpy as np

from ewsjf_ray.config import Settings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.tuning.application import Observation, ObservedEngine
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace

FLAGS = Flags(long_prefill_token_threshold=512)
POOR = Policy(
    partitioning={"max_queues": 1},
    bidding={"future_weight": 100, "margin": 0.1, "late_bid": 0},
    admission={"step_overhead": 10},
)
"""It admits one prefill at a time, in order of arrival. With an SLO, it sees harm in all."""
BURST_EVERY_S = 10


def completion_bursts(bursts):
    """Code completions: 30 long prompts with short replies, within two seconds."""
    rows = mixed(
        30 * bursts, 15, mix=Mix(short_share=0, long=(1000, 3000), mean_output=28)
    ).requests
    starts = [
        rows[index // 30 * 30].arrived_at - index // 30 * BURST_EVERY_S
        for index in range(len(rows))
    ]
    return Trace(
        [
            row._replace(arrived_at=row.arrived_at - start)
            for row, start in zip(rows, starts, strict=True)
        ]
    )


def observe(trace, setup, swap=None, **settings):
    """What the manager knows as the last request arrives. `swap` is a time and a new policy."""
    submit = Scheduler.submit

    def swap_and_submit(scheduler, request, now):
        if swap and now >= swap[0] and scheduler.policy != swap[1]:
            scheduler.set_policy(swap[1])
        submit(scheduler, request, now)

    with patch.object(Scheduler, "submit", swap_and_submit):
        monitor = simulate(trace, setup).monitor
    now = float(monitor.latest(1)["arrived_at"][0])
    sample = monitor.sample(monitor.arrivals, now, setup.slo)
    _forget_after(sample.rows, now)
    fleet = setup.fleet or [(setup.profile, setup.flags)] * setup.engines
    return Observation(
        settings=Settings(slo=setup.slo, **settings),
        sample=sample,
        engines=[ObservedEngine(flags.capacity(each), each.times) for each, flags in fleet],
        profile=setup.profile,
        policy=setup.policy,
        version=1,
    )


def _forget_after(rows, now):
    still_open = rows["ended_at"] > now
    rows["ending"][still_open] = 0
    rows["output_tokens"][still_open] = np.nan
    for column in ("admitted_at", "first_token_at", "ended_at"):
        rows[column][rows[column] > now] = np.nan
