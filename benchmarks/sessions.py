"""Real coding agents' sessions in a closed loop, simulated: `python -m benchmarks.sessions`.

Each rival gets its best flags, chosen on the first seed.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from benchmarks.cells import SEEDS, as_shipped, figures, public_trace, run
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import SESSIONS, cell
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import closed_loop
from ewsjf_ray.workloads.source import session_source
from ewsjf_ray.workloads.trace import Trace

PROFILE = "llama3.1-8b-a100"


class Case(NamedTuple):
    users: int
    profile: str = PROFILE

    def __str__(self) -> str:
        return f"{self.users} users" + (f", {self.profile}" if self.profile != PROFILE else "")

    def trace(self, seed: int) -> Trace:
        return closed_loop(source(), Users(self.users, pause_cap_s=60), seed)


CASES = [
    *(Case(users) for users in (12, 20, 28, 40)),
    Case(28, profile="llama3.1-8b-h100"),
]


@cache
def source():
    return session_source(str(public_trace("claude_code_sessions.tar.xz")))[0]


class ReportingFewerHits(Routed):
    def __init__(self, trace: Trace, setup: Setup, share: float) -> None:
        super().__init__(trace, setup)
        self._share = share

    def reported_hit(self, index: int) -> int:
        return round(self._share * super().reported_hit(index))


def with_a_tenant_each(trace: Trace) -> Trace:
    return replace(trace, requests=[r._replace(tenant=str(r.session)) for r in trace.requests])


def variation(name: str) -> list[str]:
    users = 40 if name.startswith("40") else 28
    ours, runs = as_shipped(PROFILE), []
    for trace in (Case(users).trace(seed) for seed in SEEDS):
        runs.append(VARIATIONS[name](trace, ours).run().timings.summary())
    return [name, *map(cell, figures(runs, SESSIONS).values())]


VARIATIONS = {
    "28 users, a tenant each": lambda trace, ours: Routed(with_a_tenant_each(trace), ours),
    "28 users, 5% fewer hits reported": partial(ReportingFewerHits, share=0.95),
    "28 users, 20% fewer hits reported": partial(ReportingFewerHits, share=0.8),
    "40 users who retry after 300 s": lambda trace, ours: Routed(
        trace, replace(ours, client_timeout_s=300)
    ),
}


def play(case: Case) -> list[list[str]]:
    ours = as_shipped(case.profile)
    traces = [case.trace(seed) for seed in SEEDS]
    names = (rivals.LMETRIC_PRIORITY, *rivals.SESSION_RIVALS)
    setups = {name: rivals.at_its_best(name, ours, traces[:1])[0] for name in names}
    rows = []
    for name, setup in (setups | {rivals.OURS: ours}).items():
        runs = run(traces, setup)
        cells = [*figures(runs, SESSIONS).values(), max(summary.ttft.max for summary in runs)]
        rows.append([name, rivals.describe_flags(setup), *map(cell, cells)])
    return rows


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for case, rows in zip(CASES, pool.map(play, CASES), strict=True):
            heading(str(case), "", "flags", *SESSIONS, "longest of any seed")
            for cells in rows:
                row(*cells)
        heading("EWSJF with other clients and engines", "", *SESSIONS)
        for cells in pool.map(variation, VARIATIONS):
            row(*cells)


if __name__ == "__main__":
    main()
