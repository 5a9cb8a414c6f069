"""EWSJF against each alternative on the mixed workload: `python -m benchmarks.rivals`.

Each rival's flags are chosen anew for each table, by the figure that the table is about, on a seed
that is not reported.
"""

from functools import partial
from statistics import fmean

from benchmarks.output import IMAGES, heading, row
from benchmarks.seeds import FOUR_A100S, SEEDS, mean_figures, summaries
from ewsjf_ray.loadgen.comparison import HEADINGS, cell, plot
from ewsjf_ray.simulation.capacity import meets_slo, slo_capacity
from ewsjf_ray.simulation.rivals import (
    OURS,
    RIVALS,
    STOCK,
    at_its_best,
    describe_flags,
    short_p99,
    stock,
    variants,
)
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.generators import mixed

REQUESTS = 8000
FLAG_SEED = 99
CEILING = 36.0


def contenders(choose) -> dict[str, Setup]:
    rivals = {name: choose(name) for name in RIVALS}
    return {STOCK: stock(FOUR_A100S), **rivals, OURS: FOUR_A100S}


def at_rate(rate: float, latency) -> dict[str, Setup]:
    sample = mixed(REQUESTS, rate, FLAG_SEED)
    setups = contenders(lambda name: at_its_best(name, FOUR_A100S, sample, latency))
    traces = [mixed(REQUESTS, rate, seed) for seed in SEEDS]
    heading(f"{rate} requests/s", "scheduler", "flags", *HEADINGS)
    for name, setup in setups.items():
        row(name, describe_flags(setup), *map(cell, mean_figures(summaries(traces, setup))))
    return setups


def best_for_slo(rival: str) -> Setup:
    workload = partial(mixed, REQUESTS, seed=FLAG_SEED)
    best, best_rate = None, 0.0
    for setup in variants(rival, FOUR_A100S):
        # One run rules out most flags, which saves their bisection.
        if best and not meets_slo(summaries([workload(best_rate)], setup)[0]):
            continue
        if (rate := slo_capacity(workload, setup, CEILING)) > best_rate:
            best, best_rate = setup, rate
    return best


def main() -> None:
    setups = at_rate(28, short_p99)
    trace = mixed(REQUESTS, 28, SEEDS[0])
    runs = {name: simulate(trace, setup).timings for name, setup in setups.items()}
    title = "Simulated: the mixed workload at 95% load on four A100s"
    plot(runs, title, IMAGES / "rivals.png")

    at_rate(34, lambda summary: summary.short_ttft.mean)

    heading("SLO capacity", "scheduler", "flags", "requests/s")
    for name, setup in contenders(best_for_slo).items():
        workloads = (partial(mixed, REQUESTS, seed=seed) for seed in SEEDS)
        rate = fmean(slo_capacity(workload, setup, CEILING) for workload in workloads)
        row(name, describe_flags(setup), f"{rate:.1f}")


if __name__ == "__main__":
    main()
