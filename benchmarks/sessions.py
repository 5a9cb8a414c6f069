"""Real coding agents' sessions in a closed loop, simulated: `python -m benchmarks.sessions`.

Each rival gets its best flags, chosen on the first seed. It takes about 15 minutes on two cores.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks.cells import SEEDS, SHIPPED_FLAGS, figures, public_trace
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.comparison import SESSIONS, cell
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import beside, closed_loop
from ewsjf_ray.workloads.source import AGENTS, session_source
from ewsjf_ray.workloads.trace import Trace

CHAT = Mix(short_share=1)


class Case(NamedTuple):
    users: int
    pause_cap_s: int = 60
    chat_per_s: int = 0
    host_gib: int = 0
    generated: bool = False

    def __str__(self) -> str:
        parts = {
            f"{self.users} users, pauses to {self.pause_cap_s} s": True,
            f"{self.chat_per_s} chat requests a second": self.chat_per_s,
            f"{self.host_gib} GiB of host memory for each engine": self.host_gib,
            "generated": self.generated,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    def trace(self, seed: int) -> Trace:
        users = Users(self.users, pause_cap_s=self.pause_cap_s)
        trace = closed_loop(source(self.generated), users, seed)
        if not self.chat_per_s:
            return trace
        return beside(
            trace, mixed(int(self.chat_per_s * trace.stop_at), self.chat_per_s, seed, CHAT)
        )


CASES = [
    *(Case(users, cap) for cap in (60, 10) for users in (12, 20, 28, 40)),
    Case(28, chat_per_s=2),
    Case(64, host_gib=128),
    Case(28, generated=True),
]


@cache
def source(generated: bool):
    path = AGENTS if generated else str(public_trace("claude_code_sessions.tar.xz"))
    return session_source(path)[0]


def play(case: Case) -> list[list[str]]:
    flags = replace(SHIPPED_FLAGS, kv_offloading_size=case.host_gib)
    ours = Setup(PROFILES["llama3.1-8b-a100"], 4, flags)
    traces = [case.trace(seed) for seed in SEEDS]
    names = rivals.rivals_for(traces[0])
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


if __name__ == "__main__":
    main()
