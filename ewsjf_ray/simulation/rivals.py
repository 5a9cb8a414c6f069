"""An operator's alternatives, each on the engine flags that serve it best."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.trace import Trace

STOCK = "vLLM, stock flags"
OURS = "EWSJF"
RIVALS = {
    "vLLM FCFS": (None, "fcfs"),
    "vLLM priority": (None, "priority"),
    "WSPT router": ("wspt", "fcfs"),
    "HRRN router": ("hrrn", "fcfs"),
}
"""For each, the Router's ordering and vLLM's scheduling policy."""

STEP_BUDGETS = (512, 1024, 2048, 4096)
THRESHOLDS = (0, 128, 256, 512, 1024)
WATERMARKS = (0.0, 0.05)
MIN_THROUGHPUT = 0.98


def stock(setup: Setup) -> Setup:
    """The same engines as `vllm serve` starts them, behind a least-loaded balancer."""
    return Setup(setup.profile, setup.engines, Flags(), ordering=None)


def variants(rival: str, setup: Setup) -> Iterator[Setup]:
    ordering, policy = RIVALS[rival]
    # Behind a gate the cache does not overfill, so a watermark has nothing to do.
    watermarks = (0.0,) if ordering else WATERMARKS
    for budget, threshold, watermark in product(STEP_BUDGETS, THRESHOLDS, watermarks):
        if threshold < budget:
            flags = Flags(budget, None, threshold, scheduling_policy=policy, watermark=watermark)
            yield replace(stock(setup), ordering=ordering, flags=flags)


def short_p99(summary: Summary) -> float:
    """Over all requests, where the trace has no short one."""
    return summary.short_ttft.p99 or summary.ttft.p99 or 0.0


def at_its_best(
    rival: str, setup: Setup, trace: Trace, latency: Callable[[Summary], float] = short_p99
) -> Setup:
    """The lowest latency among the flags that keep 98% of this rival's best throughput."""
    runs = [(each, simulate(trace, each).timings.summary()) for each in variants(rival, setup)]
    floor = MIN_THROUGHPUT * max(summary.requests_per_s for _, summary in runs)
    kept = (run for run in runs if run[1].requests_per_s >= floor)
    return min(kept, key=lambda run: latency(run[1]))[0]


def describe_flags(setup: Setup) -> str:
    flags = setup.flags
    step = flags.capacity(setup.profile).max_num_batched_tokens
    watermark = f" / {flags.watermark:g}" if flags.watermark else ""
    return f"{step} / {flags.long_prefill_token_threshold}{watermark}"
