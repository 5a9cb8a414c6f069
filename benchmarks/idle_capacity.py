"""An endless batch beside other traffic, simulated: `python -m benchmarks.idle_capacity`.

The rival is LMetric, which sends batch work at vLLM's lowest `priority` and caps how much of it is
open. It gets the cap and the flags that finish the most batch work for at most one point of misses.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.cells import as_shipped
from benchmarks.goodput import SLOS, WORKLOADS
from benchmarks.output import heading, row
from benchmarks.sessions import PROFILE, Case
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.planning.batch_work import with_batch
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import at_rate, first

LOADS = {"Azure": 0.5, "BurstGPT": 0.3, "mixed": 0.5}
REQUESTS = 4000
CAPS = (1, 2, 4, 8, 16)
"""For each engine."""
FLAGS = (Flags(512), Flags(2048, long_prefill_token_threshold=1024))
ALLOWED_RISE = 0.01


class Outcome(NamedTuple):
    misses: float
    lines_per_s: float


def lines(count: int) -> Trace:
    rng = np.random.default_rng(0)
    sizes = zip(rng.integers(2000, 6001, count), rng.integers(50, 251, count), strict=True)
    return Trace([TraceRequest(0.0, int(prompt), int(output)) for prompt, output in sizes])


def beside_a_batch(trace: Trace, full_rate: float) -> Trace:
    """It ends with the other traffic, and the batch is too large to end sooner."""
    end = min(trace.stop_at, trace.requests[-1].arrived_at if not trace.measured_s else np.inf)
    return replace(with_batch(trace, lines(round(1.1 * full_rate * end))), stop_at=end)


def lines_per_s(timings: Timings) -> float:
    finished = np.isfinite(timings.finished_at) & timings.in_class(Priority.BATCH)
    return finished.sum() / timings.seconds


def play(name: str) -> list[str]:
    workload, load = WORKLOADS[name], LOADS[name]
    slo = SLOS["balanced"].for_profile(workload.profile)
    ours = as_shipped(workload.profile, slo=slo)
    trace = first(workload.trace(), REQUESTS)
    trace = at_rate(trace, load * saturation_rate(trace, ours, "lmetric"))
    full_rate = saturation_rate(lines(1500), ours, "lmetric")
    both = beside_a_batch(trace, full_rate)

    def run(setup: Setup, trace: Trace = both) -> Outcome:
        timings = simulate(trace, setup).timings
        return Outcome(1 - attainment(slo, timings), lines_per_s(timings) if trace is both else 0)

    def describe(outcome: Outcome | None) -> str:
        if outcome is None:
            return "none"
        return f"{outcome.misses:.1%} / {outcome.lines_per_s / (full_rate * (1 - load)):.2f}"

    alone = run(ours, trace).misses
    lmetrics = [rivals.rival_on(rivals.LMETRIC_PRIORITY, ours, flags) for flags in FLAGS]
    allowed = max(alone, min(run(each, trace).misses for each in lmetrics)) + ALLOWED_RISE
    capped = [run(replace(each, open_batch_calls=cap)) for each, cap in product(lmetrics, CAPS)]
    within = [outcome for outcome in capped if outcome.misses <= allowed]
    best = max(within, key=lambda outcome: outcome.lines_per_s, default=None)
    return [f"{name} at {load:.0%}", f"{alone:.1%}", describe(best), describe(run(ours))]


def by_itself() -> None:
    for profile in ("llama2-13b-a100", "llama3.1-8b-h100"):
        ours, trace = as_shipped(profile), lines(1500)
        batch = Trace([each._replace(priority=Priority.BATCH) for each in trace.requests])
        lmetric = rivals.rival_on(rivals.LMETRIC, ours, ours.flags)
        rates = [simulate(batch, s).timings.summary().requests_per_s for s in (ours, lmetric)]
        print(f"With no other traffic, on {profile}: {rates[0] / rates[1]:.3f} of LMetric's rate.")


def beside_agents() -> None:
    heading("Beside agents", "users", "turns a second, alone", "with the batch", "of its full rate")
    ours = as_shipped(PROFILE)
    full_rate = saturation_rate(lines(1500), ours, "lmetric")
    for users in (6, 12, 28):
        trace = Case(users).trace(seed=0)
        alone = simulate(trace, ours).timings.summary().requests_per_s
        timings = simulate(beside_a_batch(trace, full_rate), ours).timings
        turns = timings.only(~timings.in_class(Priority.BATCH)).summary().requests_per_s
        row(users, f"{alone:.3f}", f"{turns:.3f}", f"{lines_per_s(timings) / full_rate:.2f}")


def main() -> None:
    title = "Misses / the batch's part of the idle capacity"
    heading(title, "other traffic", "misses with no batch", "best capped rival", "EWSJF")
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(play, LOADS):
            row(*cells)
    print()
    by_itself()
    beside_agents()


if __name__ == "__main__":
    main()
