"""The load that each contender carries within an SLO, simulated: `python -m benchmarks.goodput`.

We get the default policy and flags in every cell. The rival is LMetric, with or without vLLM's
`priority`, on the best of eight sets of flags for that cell.
"""

from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean, median
from typing import Annotated, NamedTuple

import typer

from benchmarks.cells import LONG_MIX, as_shipped, public_trace
from benchmarks.output import heading, row
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.goodput import Goodput, LoadSearch
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import clip

HEAVY_MISSES = 0.2
MOST_PERCENT_TRIED = 110


class Workload(NamedTuple):
    profile: str
    requests: int
    """Enough for at least six minutes at the full load, which is three times the longest wait."""
    source: Mix | str

    def trace(self) -> Trace:
        if isinstance(self.source, Mix):
            trace = mixed(self.requests, 1, mix=self.source)
        else:
            trace = load_workload(str(public_trace(self.source)), self.requests, seed=2).trace
        return clip(trace, PROFILES[self.profile].max_model_len).trace


WORKLOADS = {
    "mixed": Workload("llama2-13b-a100", 12_500, Mix()),
    "mixed x16": Workload("llama3.1-8b-a100", 2000, LONG_MIX),
    "Azure": Workload("llama2-13b-a100", 5000, "AzureLLMInferenceTrace_conv.csv"),
    "BurstGPT": Workload("llama2-13b-a100", 8000, "BurstGPT_1_first7days.csv"),
    "ShareGPT": Workload("llama2-70b-a100", 3000, "sharegpt_8k_llama2.csv"),
    "Mooncake": Workload("llama3.1-8b-a100", 3000, "mooncake_conversation_trace.jsonl"),
    "reasoning": Workload("llama3.1-8b-a100", 5000, "servegen_deepseek_r1.tar.xz"),
}


class Multiples(NamedTuple):
    """An SLO in an idle engine's times."""

    steps_to_first_token: float
    prefills_to_first_token: float
    steps_for_each_token: float

    def for_profile(self, name: str) -> Slo:
        times = PROFILES[name].times
        return Slo(
            ttft=self.steps_to_first_token * times.idle_step_s,
            ttft_per_1k_tokens=self.prefills_to_first_token * times.prefill(0, 1000),
            tpot=self.steps_for_each_token * times.idle_step_s,
        )


SLOS = {
    "quick start": Multiples(10, 2, 20),
    "balanced": Multiples(40, 5, 5),
    "smooth": Multiples(500, 10, 3.5),
}


class Heavy(NamedTuple):
    """The least load at which the best rival misses `HEAVY_MISSES`, and both sides' misses."""

    percent: int
    rival: float
    ours: float

    def __str__(self) -> str:
        return f"{self.rival:.0%} / {self.ours:.0%} at {self.percent}"


class Cell(NamedTuple):
    workload: str
    slo: str
    stock: int
    rival: int
    ours: int
    """Each a percentage of the full load."""
    rival_flags: str
    our_longest_wait_s: float
    heavy: Heavy | None


def heavy_load(search: LoadSearch, rival: Goodput, ours: Setup) -> Heavy | None:
    """None if the rival has no goodput, or never misses so many: it may starve a few instead."""
    slo, below, percent = ours.slo, rival.percent, MOST_PERCENT_TRIED
    if not below or search.misses(rival.setup, slo, percent) < HEAVY_MISSES:
        return None
    while percent - below > 1:
        middle = (below + percent) // 2
        if search.misses(rival.setup, slo, middle) < HEAVY_MISSES:
            below = middle
        else:
            percent = middle
    misses = (search.misses(setup, slo, percent) for setup in (rival.setup, ours))
    return Heavy(percent, *misses)


def play(name: str) -> list[Cell]:
    workload = WORKLOADS[name]
    hardware = as_shipped(workload.profile)
    search = LoadSearch(workload.trace(), hardware)
    setups = search.rival_setups(rivals.LMETRIC_PRIORITY, rivals.LMETRIC)
    cells = []
    for slo_name, multiples in SLOS.items():
        slo = multiples.for_profile(workload.profile)
        ours = as_shipped(workload.profile, slo=slo)
        rival, our_percent = search.best_of(setups, slo), search.goodput(ours, slo).percent
        priority = ", priority" if rival.setup.flags.scheduling_policy == "priority" else ""
        cell = Cell(
            workload=name,
            slo=slo_name,
            stock=search.goodput(rivals.stock(hardware), slo).percent,
            rival=rival.percent,
            ours=our_percent,
            rival_flags=rivals.describe_flags(rival.setup) + priority,
            our_longest_wait_s=search.longest_wait(ours, our_percent) if our_percent else 0,
            heavy=heavy_load(search, rival, ours),
        )
        cells.append(cell)
    return cells


def summarise(cells: list[Cell]) -> None:
    """A cell in which the other side reaches no load at all is left out."""
    print()
    for side, label in (("stock", "stock vLLM's"), ("rival", "the best rival's")):
        ratios = [cell.ours / getattr(cell, side) for cell in cells if getattr(cell, side)]
        mean = geometric_mean(ratios) if all(ratios) else 0
        print(f"Ours over {label}: {mean:.2f} in {len(ratios)} cells, at least {min(ratios):.2f}.")
    ratios = [cell.heavy.ours / cell.heavy.rival for cell in cells if cell.heavy]
    print(f"Our misses over the rival's, where it misses a fifth: {median(ratios):.2f} (median).")


def main(
    workload: Annotated[list[str] | None, typer.Option(help=", ".join(WORKLOADS))] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
) -> None:
    if unknown := set(workload or ()) - WORKLOADS.keys():
        raise typer.BadParameter(f"no workload is named {', '.join(unknown)}")
    columns = ("stock vLLM", "best rival", "its flags", "EWSJF", "our longest wait")
    heading("Goodput, in percent of the full load", "workload", "SLO", *columns, "misses at a load")
    board = []
    with ProcessPoolExecutor(jobs) as pool:
        for cells in pool.map(play, workload or WORKLOADS):
            board += cells
            for cell in cells:
                row(
                    *cell[:4],
                    cell.rival_flags,
                    cell.ours,
                    f"{cell.our_longest_wait_s:.0f} s",
                    cell.heavy or "",
                )
    summarise(board)


if __name__ == "__main__":
    typer.run(main)
