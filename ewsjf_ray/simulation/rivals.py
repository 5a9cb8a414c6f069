"""An operator's alternatives, each on the engine flags that serve it best."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.setup import BalancerName, Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace


class Rival(NamedTuple):
    balancer: BalancerName = "least_loaded"
    scheduling_policy: str = "fcfs"
    """vLLM's."""
    ordering: str | None = None
    """One of our baselines, which stands behind our gate."""


STOCK = "vLLM, stock flags"
OURS = "EWSJF"
FCFS = "vLLM FCFS"
LMETRIC = "LMetric"
LMETRIC_PRIORITY = "LMetric, priority"
RIVALS = {
    FCFS: Rival(),
    "vLLM priority": Rival(scheduling_policy="priority"),
    LMETRIC: Rival("lmetric"),
    LMETRIC_PRIORITY: Rival("lmetric", "priority"),
    "WSPT router": Rival(ordering="wspt"),
    "HRRN router": Rival(ordering="hrrn"),
}
SESSION_GATE = "llm-d session gate"
SESSION_RIVALS = {"sticky": Rival("sticky"), SESSION_GATE: Rival("session_gate")}

STEP_BUDGETS = (512, 1024, 2048, 4096, 8192)
THRESHOLDS = (128, 256, 512, 1024, 2048, 0)
"""In rising order, as 0 is none."""
WATERMARKS = (0.0, 0.05)
FIRST_FLAGS = (Flags(2048, None, 0), Flags(2048, None, 512), Flags(8192, None, 1024))
MIN_THROUGHPUT = 0.98

Runs = list[Summary]


def stock(setup: Setup) -> Setup:
    """The same engines as `vllm serve` starts them, behind a least-loaded balancer."""
    return rival_on(FCFS, setup, Flags())


def rival_on(name: str, setup: Setup, flags: Flags) -> Setup:
    """What `setup` says of the hardware stays."""
    rival = (RIVALS | SESSION_RIVALS)[name]

    def with_step_flags(own: Flags) -> Flags:
        return replace(
            own,
            max_num_batched_tokens=flags.max_num_batched_tokens,
            long_prefill_token_threshold=flags.long_prefill_token_threshold,
            watermark=flags.watermark,
            scheduling_policy=rival.scheduling_policy,
        )

    return Setup(
        setup.profile,
        setup.engines,
        with_step_flags(setup.flags),
        rival.ordering,
        balancer=rival.balancer,
        fleet=tuple((profile, with_step_flags(own)) for profile, own in setup.fleet),
        client_timeout_s=setup.client_timeout_s,
        open_batch_calls=setup.open_batch_calls,
    )


def rivals_for(trace: Trace) -> list[str]:
    if trace.measured_s:
        return [FCFS, LMETRIC, LMETRIC_PRIORITY, *SESSION_RIVALS]
    return list(RIVALS)


def at_its_best(name: str, setup: Setup, traces: Sequence[Trace]) -> tuple[Setup, Runs]:
    """The lowest short p99 among the flags that keep 98% of this rival's best throughput. In a
    closed loop, the best throughput.

    Every choice runs the whole of `traces`. The search ends where no neighbouring flags do better.
    """
    floor = 1 if traces[0].measured_s else MIN_THROUGHPUT
    tried: dict[Flags, Runs] = {}
    untried: Sequence[Flags] = FIRST_FLAGS
    while untried:
        for flags in untried:
            rival = rival_on(name, setup, flags)
            tried[flags] = [simulate(trace, rival).timings.summary() for trace in traces]
        rates = {flags: fmean(run.requests_per_s for run in runs) for flags, runs in tried.items()}
        kept = [flags for flags in tried if rates[flags] >= floor * max(rates.values())]
        best = min(kept, key=lambda flags: fmean(map(_short_p99, tried[flags])))
        neighbours = _neighbours(best, gated=bool(rival.ordering))
        untried = [flags for flags in dict.fromkeys(neighbours) if flags not in tried]
    return rival_on(name, setup, best), tried[best]


def _short_p99(summary: Summary) -> float:
    return summary.shorter_half_ttft.p99 or 0.0


def _neighbours(flags: Flags, *, gated: bool) -> Iterator[Flags]:
    budget, threshold = flags.max_num_batched_tokens or 0, flags.long_prefill_token_threshold
    for other in _beside(budget, STEP_BUDGETS):
        smaller = threshold if threshold < other else other // 2
        yield replace(flags, max_num_batched_tokens=other, long_prefill_token_threshold=smaller)
    for other in _beside(threshold, [each for each in THRESHOLDS if each < budget]):
        yield replace(flags, long_prefill_token_threshold=other)
    # Behind a gate the cache does not overfill, so a watermark has nothing to do.
    if not gated:
        yield from (replace(flags, watermark=watermark) for watermark in WATERMARKS)


def _beside(value: int, values: Sequence[int]) -> Sequence[int]:
    at = values.index(value)
    return values[max(at - 1, 0) : at + 2]


def describe_flags(setup: Setup) -> str:
    flags = setup.flags
    step = flags.capacity(setup.profile).max_num_batched_tokens
    watermark = f" / {flags.watermark:g}" if flags.watermark else ""
    return f"{step} / {flags.long_prefill_token_threshold}{watermark}"
