"""What the simulated benchmarks share: engines, public traces, and means over five seeds."""

from collections.abc import Callable, Iterable, Sequence
from statistics import fmean

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.loadgen.comparison import figures
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.vllm_api.flags import scheduling_flags, with_defaults
from ewsjf_ray.workloads.trace import Trace

SEEDS = range(5)
SHIPPED_FLAGS = scheduling_flags(with_defaults({}))
FOUR_A100S = Setup(REFERENCE, 4, SHIPPED_FLAGS)
PUBLIC_TRACES = {
    "Azure": "AzureLLMInferenceTrace_conv.csv",
    "BurstGPT": "BurstGPT_1_first7days.csv",
    "ShareGPT": "sharegpt_8k_llama2.csv",
    "Mooncake": "mooncake_conversation_trace.jsonl",
}


def summaries(traces: Iterable[Trace], setup: Setup) -> list[Summary]:
    return [simulate(trace, setup).timings.summary() for trace in traces]


def mean(runs: Sequence[Summary], figure: Callable[[Summary], float | None]) -> float:
    return fmean(figure(run) or 0.0 for run in runs)


def mean_figures(runs: Sequence[Summary]) -> list[float | None]:
    columns = zip(*map(figures, runs), strict=True)
    return [None if None in column else fmean(column) for column in columns]
