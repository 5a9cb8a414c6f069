"""What the benchmark on CPU vLLM runs: its requests, and each contender's best engine flags."""

from operator import attrgetter
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once, at_rate

CONTENDERS = ("fcfs", "priority", "ewsjf")
LOAD = 1.2
THROUGHPUT_FLOOR = 0.96
FIGURES = {
    "short mean": attrgetter("shorter_half_ttft.mean"),
    "short p99": attrgetter("shorter_half_ttft.p99"),
    "mean": attrgetter("ttft.mean"),
    "longest": attrgetter("ttft.max"),
    "requests/s": attrgetter("requests_per_s"),
}


class StepFlags(NamedTuple):
    tokens: int
    threshold: int

    def vllm_args(self) -> dict[str, Any]:
        """Three layers of random weights: the real scheduler and kernels, at little cost."""
        return {
            "load-format": "dummy",
            "hf-overrides": {"num_hidden_layers": 3},
            "max-num-batched-tokens": self.tokens,
            "long-prefill-token-threshold": self.threshold,
        }


PLAIN = StepFlags(512, 0)
CANDIDATES = [
    StepFlags(tokens, tokens * eighths // 8)
    for tokens in (256, 512, 1024, 2048, 4096)
    for eighths in (0, 1, 2, 4)
]
MIX = Mix(short=(640, 1024), long=(4096, 7680))


def workload(requests: int, seed: int) -> Trace:
    """The mixed workload with no prompt under 640 tokens, and outputs short enough for a CPU."""
    outputs = np.random.default_rng([seed, 1]).integers(4, 28, requests, endpoint=True).tolist()
    rows = zip(mixed(requests, 1, seed, MIX).requests, outputs, strict=True)
    return Trace([row._replace(output_tokens=output) for row, output in rows])


def predict(trace: Trace, profile: Profile, contender: str, step: StepFlags) -> Summary:
    flags = Flags(
        max_num_batched_tokens=step.tokens,
        long_prefill_token_threshold=step.threshold,
        scheduling_policy="priority" if contender == "priority" else "fcfs",
    )
    setup = Setup(profile, 1, flags, ordering="ewsjf" if contender == "ewsjf" else None)
    return simulate(trace, setup).timings.summary()


def average(summaries: list[Summary], figure: str) -> float:
    return mean(FIGURES[figure](summary) or 0 for summary in summaries)


def best_flags(profile: Profile, requests: int) -> dict[str, StepFlags]:
    """For each, the lowest simulated short mean TTFT that keeps the throughput of FCFS's choice.

    The search sees other requests than the runs do.
    """
    offered = []
    for seed in range(100, 105):
        trace = workload(requests, seed)
        capacity = predict(at_once(trace), profile, "fcfs", PLAIN).requests_per_s
        offered.append(at_rate(trace, LOAD * capacity))

    def best(contender: str, floor: float) -> tuple[StepFlags, float]:
        runs = {
            step: [predict(trace, profile, contender, step) for trace in offered]
            for step in CANDIDATES
        }
        rates = {step: average(summaries, "requests/s") for step, summaries in runs.items()}
        kept = [step for step in runs if rates[step] >= min(floor, max(rates.values()))]
        step = min(kept, key=lambda step: average(runs[step], "short mean"))
        return step, rates[step]

    fcfs, fcfs_rate = best("fcfs", floor=0)
    floor = THROUGHPUT_FLOOR * fcfs_rate
    return {"fcfs": fcfs} | {name: best(name, floor)[0] for name in CONTENDERS[1:]}
