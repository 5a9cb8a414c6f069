"""Short requests' waits with no SLO set, simulated: `python -m benchmarks.scoreboard`.

We run every cell with the default policy and flags. Each rival gets its best flags for that cell,
chosen on the first seed. The options pick a part.
"""

from concurrent.futures import ProcessPoolExecutor
from typing import Annotated

import numpy as np
import typer

from benchmarks.cells import CELLS, FOUR_A100S, WORKLOADS, Cell, Figures, figures, run
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import OPEN_LOOP, cell
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.rivals import LMETRIC, LMETRIC_PRIORITY, OURS, STOCK
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.trace import Trace

BURST = ((30, 0.6), (30, 3.0), (180, 0.6))
"""Seconds and load of each phase."""

Results = dict[str, tuple[str, Figures]]


def play(where: Cell) -> Results:
    ours, traces = where.ours, where.traces()
    setups = {
        STOCK: rivals.stock(ours),
        LMETRIC: rivals.at_its_best(LMETRIC, ours, traces[:1])[0],
        LMETRIC_PRIORITY: rivals.at_its_best(LMETRIC_PRIORITY, ours, traces[:1])[0],
        OURS: ours,
    }
    return {
        name: (rivals.describe_flags(setup), figures(run(traces, setup)))
        for name, setup in setups.items()
    }


def burst() -> None:
    full_rate = saturation_rate(mixed(3000, 1), FOUR_A100S, "lmetric")
    times = np.cumsum([0, *(seconds for seconds, _ in BURST)])
    work = np.cumsum([0, *(seconds * load for seconds, load in BURST)])
    steady = mixed(int(work[-1] * full_rate), full_rate).requests
    moved = np.interp([each.arrived_at for each in steady], work, times).tolist()
    trace = Trace([each._replace(arrived_at=at) for each, at in zip(steady, moved, strict=True)])
    heading("Three times the full load for 30 s, on `mixed`", "", *OPEN_LOOP)
    rival = rivals.at_its_best(LMETRIC_PRIORITY, FOUR_A100S, [trace])[0]
    for name, setup in ((LMETRIC_PRIORITY, rival), (OURS, FOUR_A100S)):
        row(name, *map(cell, figures(run([trace], setup)).values()))


def label(where: Cell) -> str:
    return f"{where.workload}, {where.engines}, {where.load:.0%}"


def summarise(board: dict[Cell, Results]) -> None:
    columns = ("short mean", "short p99", "longest")
    title = "Short mean / short p99 / longest wait, and throughput over LMetric's"
    heading(title, "workload, engines, load", LMETRIC, LMETRIC_PRIORITY, OURS, "throughput")
    for where, results in board.items():
        of = {name: result[1] for name, result in results.items()}
        times = (
            " / ".join(cell(of[name][column]) for column in columns)
            for name in (LMETRIC, LMETRIC_PRIORITY, OURS)
        )
        row(label(where), *times, f"{of[OURS]['requests/s'] / of[LMETRIC]['requests/s']:.3f}")


def main(
    workload: Annotated[list[str] | None, typer.Option(help=", ".join(WORKLOADS))] = None,
    engines: int | None = None,
    load: float | None = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
) -> None:
    if unknown := set(workload or ()) - WORKLOADS.keys():
        raise typer.BadParameter(f"no workload is named {', '.join(unknown)}")
    cells = [where for where in CELLS if not workload or where.workload in workload]
    cells = [c for c in cells if engines in (None, c.engines) and load in (None, c.load)]
    board = {}
    with ProcessPoolExecutor(jobs) as pool:
        for where, results in zip(cells, pool.map(play, cells), strict=True):
            board[where] = results
            heading(label(where), "", "flags", *OPEN_LOOP)
            for name, (flags, result) in results.items():
                row(name, flags, *map(cell, result.values()))
    summarise(board)
    burst()


if __name__ == "__main__":
    typer.run(main)
