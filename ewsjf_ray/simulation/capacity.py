"""What 100% load means."""

from dataclasses import replace

import numpy as np

from ewsjf_ray.simulation.rivals import stock
from ewsjf_ray.simulation.setup import BalancerName, Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once


def saturation_rate(trace: Trace, setup: Setup, balancer: BalancerName = "least_loaded") -> float:
    """Requests a second that stock vLLM finishes when the whole trace is waiting.

    The first and the last tenth are left out, as the engines are then filling or emptying.
    """
    plain = stock(setup)
    # Tokenizing takes longer for a longer prompt, which would sort these requests by length.
    fleet = tuple(
        (profile.changed(times=replace(profile.times, front_end_token_s=0)), flags)
        for profile, flags in plain.each_engine
    )
    plain = replace(plain, balancer=balancer, fleet=fleet)
    finished_at = simulate(at_once(trace), plain).timings.finished_at
    start, end = np.quantile(finished_at, [0.1, 0.9]).tolist()
    if end <= start:
        raise ValueError("the trace has too few requests to measure capacity")
    return 0.8 * len(finished_at) / (end - start)
