"""Who runs in `ewsjf simulate`, on which flags, and what is measured of each."""

from dataclasses import dataclass, replace

from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.planning.batch_work import (
    BatchProgress,
    batch_progress,
    has_batch_beside,
    is_batch,
    without_batch,
)
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.goodput import Goodput, LoadSearch
from ewsjf_ray.simulation.rivals import STOCK, at_its_best, rivals_for, stock
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import mean_rate

LEAST_REQUESTS_FOR_GOODPUT = 20


@dataclass(frozen=True, slots=True)
class ContenderRun:
    setup: Setup
    timings: Timings
    """Without the batch, where one ran beside other traffic."""
    attainment: float | None
    batch: BatchProgress | None
    goodput: Goodput | None = None


def beside_rivals(name: str, ours: Setup, trace: Trace) -> dict[str, ContenderRun]:
    """Runs stock vLLM, each rival on its best flags, and last `ours`.

    Where there is a goodput, a rival's best flags are those on which most requests meet the SLO,
    and its goodput is the highest that any flags give it.
    """
    slo, alone = ours.slo, without_batch(trace) if has_batch_beside(trace) else trace
    search = LoadSearch(alone, ours) if _has_goodput(alone, slo) else None

    def best_run(setups: list[Setup]) -> ContenderRun:
        runs = (run_contender(trace, setup, slo) for setup in setups)
        best = max(runs, key=lambda run: run.attainment or 0)
        return replace(best, goodput=search.best_of(setups, slo)) if search else best

    def choices_of(rival: str) -> list[Setup]:
        return search.rival_setups(rival) if search else [at_its_best(rival, ours, [alone])[0]]

    with progress_bar() as bar:
        names = bar.track(rivals_for(alone), description="choosing each rival's flags")
        rivals = {rival: best_run(choices_of(rival)) for rival in names}
        return {STOCK: best_run([stock(ours)]), **rivals, name: best_run([ours])}


def _has_goodput(trace: Trace, slo: Slo) -> bool:
    """It takes an SLO, and a trace whose rate can be changed."""
    has_a_rate = not trace.measured_s and mean_rate(trace) is not None
    return slo.is_set and has_a_rate and len(trace.requests) >= LEAST_REQUESTS_FOR_GOODPUT


def run_contender(trace: Trace, setup: Setup, slo: Slo) -> ContenderRun:
    result = simulate(trace, setup)
    timings, batch = result.timings, None
    if has_batch_beside(trace):
        timings = timings.only(~is_batch(trace)[result.rows])
        batch = batch_progress(trace, result)
    return ContenderRun(setup, timings, attainment(slo, timings), batch)
