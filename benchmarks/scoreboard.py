"""EWSJF against every rival, simulated: `python -m benchmarks.scoreboard`.

We run every cell with the default policy and the shipped flags. Each rival gets its best flags for
that cell. It takes about half an hour on two cores, most of it for the two routers. The options
pick a part.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated

import typer

from benchmarks.cells import CELLS, WORKLOADS, Cell, Figures, figures, run
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import OPEN_LOOP, cell
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.rivals import LMETRIC, LMETRIC_PRIORITY, OURS, STOCK

ROUTERS = ("WSPT router", "HRRN router")
HALF_STEP = "threshold at half the step"
ONE_QUEUE = "one queue"
LOG_SPACED = "log-spaced queues"
LONG_WORKLOADS = ("mixed x16", "Mooncake")

Results = dict[str, tuple[str, Figures]]


def one_queue(lengths, _rules):
    return [Span(0, 2**31, sum(lengths) / len(lengths))]


def log_spaced(_lengths, _rules):
    return [Span(a, b, (a + b) / 2) for a, b in pairwise([0, *(2**n for n in range(4, 19))])]


def play(where: Cell, *, routers: bool) -> Results:
    names = (LMETRIC, LMETRIC_PRIORITY, *(ROUTERS if routers else ()))
    ours, traces = where.ours, where.traces()
    half = ours.flags.max_num_batched_tokens // 2
    setups = {
        STOCK: rivals.stock(ours),
        **{name: rivals.at_its_best(name, ours, traces)[0] for name in names},
        OURS: ours,
        HALF_STEP: replace(ours, flags=replace(ours.flags, long_prefill_token_threshold=half)),
    }
    if where.workload in LONG_WORKLOADS:
        setups[ONE_QUEUE] = replace(ours, partition=one_queue)
        setups[LOG_SPACED] = replace(ours, partition=log_spaced)
    return {
        name: (rivals.describe_flags(setup), figures(run(traces, setup)))
        for name, setup in setups.items()
    }


def label(where: Cell) -> str:
    return f"{where.workload}, {where.engines}, {where.load:.0%}"


def summarise(board: dict[Cell, Results]) -> None:
    columns = ("short mean", "short p99", "longest")
    title = "Short mean / short p99 / longest wait, and throughput over LMetric's"
    heading(title, "workload, engines, load", LMETRIC, LMETRIC_PRIORITY, OURS, "", HALF_STEP)
    for where, results in board.items():
        of = {name: result[1] for name, result in results.items()}
        times = (
            " / ".join(cell(of[name][column]) for column in columns)
            for name in (LMETRIC, LMETRIC_PRIORITY, OURS)
        )
        rates = (of[name]["requests/s"] / of[LMETRIC]["requests/s"] for name in (OURS, HALF_STEP))
        row(label(where), *times, *(f"{rate:.3f}" for rate in rates))

    heading("Short p99 with other queues", "", "learned", ONE_QUEUE, LOG_SPACED)
    for where, results in board.items():
        if ONE_QUEUE in results:
            p99s = (results[name][1]["short p99"] for name in (OURS, ONE_QUEUE, LOG_SPACED))
            row(label(where), *map(cell, p99s))


def main(
    workload: Annotated[list[str] | None, typer.Option(help=", ".join(WORKLOADS))] = None,
    engines: int | None = None,
    load: float | None = None,
    routers: Annotated[bool, typer.Option(help="Run WSPT and HRRN too.")] = True,
    jobs: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
) -> None:
    if unknown := set(workload or ()) - WORKLOADS.keys():
        raise typer.BadParameter(f"no workload is named {', '.join(unknown)}")
    cells = [where for where in CELLS if not workload or where.workload in workload]
    cells = [c for c in cells if engines in (None, c.engines) and load in (None, c.load)]
    board = {}
    with ProcessPoolExecutor(jobs) as pool:
        for where, results in zip(
            cells, pool.map(partial(play, routers=routers), cells), strict=True
        ):
            board[where] = results
            heading(label(where), "", "flags", *OPEN_LOOP)
            for name, (flags, result) in results.items():
                row(name, flags, *map(cell, result.values()))
    summarise(board)


if __name__ == "__main__":
    typer.run(main)
