"""Feeds a monitor from the simulator, as the Router feeds it from real calls."""

from unittest.mock import patch

from ewsjf_ray.config import Settings
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation import simulator
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.tuning.observation import Observation
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace

FLAGS = Flags(long_prefill_token_threshold=512)
POOR = Policy(partitioning={"max_queues": 1}, admission={"short_tokens": 1, "prefill_steps": 0.1})
"""One prefill at a time, in order of arrival."""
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
    """What a Router would know as the last request arrives. `swap` is a time and a policy."""
    monitor, samples = Monitor(len(trace.requests)), []

    class Monitored(Scheduler):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.events = []

        def submit(self, request, now):
            if swap and now >= swap[0] and self.policy != swap[1]:
                self.set_policy(swap[1])
            super().submit(request, now)
            monitor.arrived(request)
            if monitor.arrivals == len(trace.requests):
                samples.append(monitor.sample(monitor.arrivals, now))

        def first_token(self, lease, *args):
            super().first_token(lease, *args)
            self.events.append(lambda now: monitor.first_token(lease.request, now))

        def release(self, lease, now, output_tokens=None):
            super().release(lease, now, output_tokens)
            self.events.append(lambda now: monitor.ended(lease.request, now, output_tokens))

        def dispatch(self, now):
            while self.events:
                self.events.pop(0)(now)
            leases = super().dispatch(now)
            for lease in leases:
                monitor.admitted(lease)
            return leases

    with patch.object(simulator, "Scheduler", Monitored):
        simulator.simulate(trace, setup)
    engines = [setup.flags.capacity(setup.profile)] * setup.engines
    times = setup.profile.times
    return Observation(Settings(**settings), samples[0], engines, REFERENCE, times, setup.policy, 1)
