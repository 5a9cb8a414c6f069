"""What the simulated benchmarks share. A cell is a workload, a number of engines and a load."""

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.loadgen.comparison import OPEN_LOOP, Columns
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_rate, clip

PRIOR_ERROR = 1.3
SEEDS = range(3)
LOADS = (0.7, 0.9, 1.1)
LONG_MIX = Mix(short=(512, 4096), long=(16_384, 65_536))


def as_shipped(profile_name: str, engines: int = 4, slo: Slo | None = None) -> Setup:
    """The default policy and flags. Step times are learned, from a prior that is 30% off."""
    profile, slo = PROFILES[profile_name], slo or Slo()
    flags = default_flags(profile, slo)
    return Setup(profile, engines, flags, slo=slo, prior_error=PRIOR_ERROR, learns_times=True)


FOUR_A100S = as_shipped("llama2-13b-a100")
SHIPPED_FLAGS = FOUR_A100S.flags


class Workload(NamedTuple):
    profile: str
    requests: dict[int, int]
    """By the number of engines."""
    source: Mix | str


WORKLOADS = {
    "mixed": Workload("llama2-13b-a100", {1: 1500, 4: 3000}, Mix()),
    "mixed x16": Workload("llama3.1-8b-a100", {1: 1000, 4: 2000}, LONG_MIX),
    "Azure": Workload("llama2-13b-a100", {1: 1500, 4: 3000}, "AzureLLMInferenceTrace_conv.csv"),
    "BurstGPT": Workload("llama2-13b-a100", {1: 1500, 4: 3000}, "BurstGPT_1_first7days.csv"),
    "ShareGPT": Workload("llama2-70b-a100", {1: 1500, 4: 3000}, "sharegpt_8k_llama2.csv"),
    "Mooncake": Workload(
        "llama3.1-8b-a100", {1: 800, 4: 2000}, "mooncake_conversation_trace.jsonl"
    ),
    "Azure, H100": Workload(
        "llama3.1-8b-h100", {1: 3000, 4: 6000}, "AzureLLMInferenceTrace_conv.csv"
    ),
}


class Cell(NamedTuple):
    workload: str
    engines: int
    load: float

    @property
    def ours(self) -> Setup:
        return as_shipped(WORKLOADS[self.workload].profile, self.engines)

    def traces(self, seeds: range = SEEDS) -> list[Trace]:
        stretches = (_stretch(self._replace(load=1), seed) for seed in seeds)
        return [at_rate(trace, self.load * full_rate) for trace, full_rate in stretches]


CELLS = [
    Cell(name, engines, load)
    for name, workload in WORKLOADS.items()
    for engines, load in product(workload.requests, LOADS)
]


Figures = dict[str, float]


def run(traces: Iterable[Trace], setup: Setup) -> list[Summary]:
    return [simulate(trace, setup).timings.summary() for trace in traces]


def figures(runs: Sequence[Summary], columns: Columns = OPEN_LOOP) -> Figures:
    return {name: fmean(figure(each) or 0 for each in runs) for name, figure in columns.items()}


def public_trace(file_name: str) -> Path:
    if "EWSJF_TEST_DATA" not in os.environ:
        sys.exit("Set EWSJF_TEST_DATA to the folder that holds traces/.")
    return Path(os.environ["EWSJF_TEST_DATA"], "traces", file_name)


@cache
def recorded(file_name: str) -> Trace:
    return load_workload(str(public_trace(file_name))).trace


@cache
def _stretch(cell: Cell, seed: int) -> tuple[Trace, float]:
    """The seed of a recorded trace picks one of three stretches that do not overlap."""
    _, sizes, source = WORKLOADS[cell.workload]
    requests = sizes[cell.engines]
    if isinstance(source, Mix):
        trace = mixed(requests, 1, seed, source)
    else:
        whole = recorded(source)
        start = seed * (len(whole.requests) // len(SEEDS))
        trace = replace(whole, requests=whole.requests[start : start + requests])
    trace = clip(trace, cell.ours.profile.max_model_len).trace
    return trace, saturation_rate(trace, cell.ours, "lmetric")
