"""What the simulated benchmarks share: five seeds, means over them, and Markdown tables."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean

from ewsjf_ray.bench.comparison import figures
from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.trace import Trace

SEEDS = range(5)
SHIPPED_FLAGS = Flags(max_num_batched_tokens=2048, long_prefill_token_threshold=512)
FOUR_A100S = Setup(REFERENCE, 4, SHIPPED_FLAGS)
IMAGES = Path(__file__).parent.parent / "docs" / "img"


def summaries(traces: Iterable[Trace], setup: Setup) -> list[Summary]:
    return [simulate(trace, setup).timings.summary() for trace in traces]


def mean(runs: Sequence[Summary], figure: Callable[[Summary], float | None]) -> float:
    return fmean(figure(run) or 0.0 for run in runs)


def mean_figures(runs: Sequence[Summary]) -> list[float | None]:
    columns = zip(*map(figures, runs), strict=True)
    return [None if None in column else fmean(column) for column in columns]


def heading(title: str, *columns: object) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
