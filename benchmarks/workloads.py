"""Do the defaults hold elsewhere? `EWSJF_TEST_DATA=DIR python -m benchmarks.workloads`.

Every workload and public trace, at several loads and pool sizes, against stock vLLM.
"""

import os
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import fmean

from benchmarks.output import heading, row
from benchmarks.seeds import PUBLIC_TRACES, SEEDS, SHIPPED_FLAGS, mean, summaries
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.scheduling.policy import Placement, Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import OURS, STOCK, stock
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.generators import GENERATORS, chat
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_rate, clip

CASES = (
    ("mixed", "reference-13b-a100"),
    ("mixed", "llama2-70b-a100"),
    ("shifting", "llama2-13b-a100-tp4"),
    ("chat", "llama2-13b-a100"),
    ("Azure", "llama2-13b-a100"),
    ("BurstGPT", "llama2-13b-a100"),
    ("ShareGPT", "llama2-70b-a100"),
    ("Mooncake", "llama3.1-8b-a100"),
)
LOADS = (0.5, 0.85, 1.0, 1.2)
REQUESTS = {1: 1500, 4: 3000, 8: 3500}
"""By the number of engines. Mooncake's prompts are ten times as long, so it gets a third."""
CHAT_REQUESTS = 10_000


@cache
def recorded(name: str) -> Trace:
    path = Path(os.environ["EWSJF_TEST_DATA"], "traces", PUBLIC_TRACES[name])
    return load_workload(str(path)).trace


def workload(name: str, setup: Setup, rate: float, seed: int) -> Trace:
    """For a recorded trace, the seed picks one of five stretches that do not overlap."""
    requests = REQUESTS[setup.engines] // (3 if name == "Mooncake" else 1)
    if name in GENERATORS:
        trace = GENERATORS[name](requests, rate, seed)
    else:
        whole = recorded(name)
        start = seed * (len(whole.requests) // len(SEEDS))
        trace = at_rate(replace(whole, requests=whole.requests[start : start + requests]), rate)
    return clip(trace, setup.profile.max_model_len).trace


def ratios(name: str, setup: Setup) -> list[tuple[float, float]]:
    """Throughput and long p99 over stock vLLM's, for each load."""
    full = [saturation_rate(workload(name, setup, 3 * setup.engines, s), setup) for s in SEEDS]
    results = []
    for load in LOADS:
        traces = [workload(name, setup, load * full[seed], seed) for seed in SEEDS]
        ours, theirs = summaries(traces, setup), summaries(traces, stock(setup))
        figures = (lambda run: run.requests_per_s, lambda run: run.long_ttft.p99)
        results.append(tuple(mean(ours, figure) / mean(theirs, figure) for figure in figures))
    return results


def matrix() -> None:
    loads = (f"{load:.0%}" for load in LOADS)
    heading("Throughput, long p99 (bold misses)", "workload", "profile", "engines", *loads)
    for name, profile in CASES:
        for engines in REQUESTS:
            cells = []
            for throughput, tail in ratios(name, Setup(PROFILES[profile], engines, SHIPPED_FLAGS)):
                mark = "**" if throughput < 0.98 or tail > 2 else ""
                cells.append(f"{mark}{throughput:.3f}, {tail:.2f}{mark}")
            row(name, profile, engines, *cells)


def multi_turn() -> None:
    """The rate is far enough above capacity that no scheduler keeps up."""
    heading("Multi-turn chat", "profile", "offered", "scheduler", "cached", "requests/s")
    no_affinity = Policy(placement=Placement(prefix_affinity=False))
    for profile in ("llama3.1-8b-a100", "llama2-13b-a100"):
        ours = Setup(PROFILES[profile], 4, SHIPPED_FLAGS)
        rate = 1.5 * saturation_rate(chat(CHAT_REQUESTS, 12), ours)
        traces = [chat(CHAT_REQUESTS, rate, seed) for seed in SEEDS]
        setups = {STOCK: stock(ours), "no affinity": replace(ours, policy=no_affinity), OURS: ours}
        for name, setup in setups.items():
            runs = [simulate(trace, setup) for trace in traces]
            cached = fmean(run.cached_share for run in runs)
            throughput = fmean(run.timings.summary().requests_per_s for run in runs)
            row(profile, cell(rate), name, f"{cached:.0%}", cell(throughput))


if __name__ == "__main__":
    if "EWSJF_TEST_DATA" not in os.environ:
        sys.exit("Set EWSJF_TEST_DATA to the folder that holds traces/.")
    matrix()
    multi_turn()
