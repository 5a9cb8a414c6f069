"""Real coding agents' sessions in a closed loop, simulated: `python -m benchmarks.sessions`.

Each rival gets its best flags, chosen on the first seed.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks.cells import SEEDS, as_shipped, figures, public_trace
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import SESSIONS, cell
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import beside, closed_loop
from ewsjf_ray.workloads.source import session_source
from ewsjf_ray.workloads.trace import Trace

PROFILE = "llama3.1-8b-a100"
CHAT = Mix(short_share=1)


class Case(NamedTuple):
    users: int
    pause_cap_s: int = 60
    chat_per_s: int = 0
    host_gib: int = 0
    profile: str = PROFILE

    def __str__(self) -> str:
        parts = {
            f"{self.users} users, pauses to {self.pause_cap_s} s": True,
            f"{self.chat_per_s} chat requests a second": self.chat_per_s,
            f"{self.host_gib} GiB of host memory for each engine": self.host_gib,
            self.profile: self.profile != PROFILE,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    def trace(self, seed: int) -> Trace:
        users = Users(self.users, pause_cap_s=self.pause_cap_s)
        trace = closed_loop(source(), users, seed)
        if not self.chat_per_s:
            return trace
        return beside(
            trace, mixed(int(self.chat_per_s * trace.stop_at), self.chat_per_s, seed, CHAT)
        )


CASES = [
    *(Case(users) for users in (12, 20, 28, 40)),
    Case(28, pause_cap_s=10),
    Case(28, chat_per_s=2),
    Case(64, host_gib=128),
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
    ours = replace(ours, flags=replace(ours.flags, kv_offloading_size=case.host_gib))
    traces = [case.trace(seed) for seed in SEEDS]
    names = (rivals.LMETRIC_PRIORITY, *rivals.SESSION_RIVALS)
    setups = {name: rivals.at_its_best(name, ours, traces[:1])[0] for name in names}
    rows = []
    for name, setup in (setups | {rivals.OURS: ours}).items():
        turns, chat_p99s = [], []
        for trace in traces:
            timings = simulate(trace, setup).timings
            is_chat = (timings.prompt_tokens <= CHAT.short[1]) & bool(case.chat_per_s)
            turns.append(timings.only(~is_chat).summary())
            chat_p99s += [np.percentile(timings.ttft[is_chat], 99)] if is_chat.any() else []
        worst = max(summary.ttft.max for summary in turns)
        cells = [*figures(turns, SESSIONS).values(), worst, fmean(chat_p99s) if chat_p99s else None]
        rows.append([name, rivals.describe_flags(setup), *map(cell, cells)])
    return rows


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for case, rows in zip(CASES, pool.map(play, CASES), strict=True):
            heading(str(case), "", "flags", *SESSIONS, "longest of any seed", "chat p99")
            for cells in rows:
                row(*cells)
        heading("EWSJF with other clients and engines", "", *SESSIONS)
        for cells in pool.map(variation, VARIATIONS):
            row(*cells)


if __name__ == "__main__":
    main()
