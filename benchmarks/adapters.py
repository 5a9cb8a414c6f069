"""LoRA adapters on four engines with two slots each, simulated: `python -m benchmarks.adapters`."""

import random
from dataclasses import replace
from itertools import product
from statistics import fmean

import numpy as np

from benchmarks.cells import SEEDS, Cell
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.simulation.simulator import simulate

SLOTS = 2
LOAD = 0.7


def with_adapters(trace, count, seed):
    """Their popularity follows Zipf's law."""
    weights = [1 / rank for rank in range(1, count + 1)]
    names = random.Random(seed).choices(range(count), weights, k=len(trace.requests))
    rows = zip(trace.requests, names, strict=True)
    return replace(trace, requests=[each._replace(adapter=f"lora{name}") for each, name in rows])


def figures(traces, setup):
    runs = [simulate(trace, setup).timings for trace in traces]
    times = (fmean(np.percentile(run.ttft, q) for run in runs) for q in (50, 99, 100))
    return " / ".join(map(cell, times))


def main():
    columns = ("least loaded", "EWSJF")
    heading("Median / p99 / longest TTFT", "workload, adapters", *columns)
    for workload, count in product(("mixed", "Azure"), (8, 16)):
        where = Cell(workload, 4, LOAD)
        stretches = zip(where.traces(), SEEDS, strict=True)
        traces = [with_adapters(trace, count, seed) for trace, seed in stretches]
        ours = replace(where.ours, flags=replace(where.ours.flags, max_loras=SLOTS))
        rival = replace(ours, ordering=None, balancer="least_loaded")
        row(f"{workload}, {count}", *(figures(traces, s) for s in (rival, ours)))


if __name__ == "__main__":
    main()
