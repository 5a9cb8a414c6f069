"""Turns a command's workload argument, a generator's name or a file, into a trace."""

from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ewsjf_ray.workloads.agents import agent_session
from ewsjf_ray.workloads.generators import GENERATORS, poisson_arrivals
from ewsjf_ray.workloads.hints import Hints, Users
from ewsjf_ray.workloads.readers import NO_HINTS, read_trace
from ewsjf_ray.workloads.servegen import holds_traffic, read_traffic
from ewsjf_ray.workloads.session_files import holds_sessions, read_sessions
from ewsjf_ray.workloads.sessions import DrawSession, closed_loop
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_rate, clip, counted, first

AGENTS = "agents"
DEFAULT_REQUESTS = 1000
DEFAULT_RATE = 5.0
READ_AHEAD_ROWS = 100_000
"""Rows read past the last one wanted, as some are skipped and some are out of order."""


class Workload(NamedTuple):
    trace: Trace
    notes: list[str]
    """What was skipped, clipped or assumed. The user should see these."""


def load_workload(
    source: str,
    requests: int | None = None,
    rate: float | None = None,
    seed: int = 0,
    context: int | None = None,
    users: Users | None = None,
    hints: Hints = NO_HINTS,
) -> Workload:
    """A file gives its first `requests`, rescaled to `rate`; None keeps what it recorded.

    A generator and ServeGen's distributions give any number. Sessions are run by `users` instead.
    """
    if requests is not None and requests < 1:
        raise ValueError(f"requests must be at least 1, not {requests}")
    if rate is not None and not (isfinite(rate) and rate >= 1e-6):
        raise ValueError(f"rate must be a number of requests a second above 0, not {rate}")
    if seed < 0:
        raise ValueError(f"seed must be 0 or more, not {seed}")
    path = Path(source).expanduser()
    is_traffic = source not in (*GENERATORS, AGENTS) and holds_traffic(path)
    if hints != NO_HINTS and (source in GENERATORS or is_traffic or is_sessions(source)):
        raise ValueError(
            f"{source} is no log, so it has no columns, time unit or block size to name"
        )
    if is_sessions(source):
        if requests or rate:
            raise ValueError(
                "sessions have no rate and no count, as each turn waits for the last reply: "
                "`simulate` and `bench` run them with --users and --duration"
            )
        draw, notes = session_source(source)
        return Workload(closed_loop(draw, users or Users(), seed, context), notes)
    if users:
        raise ValueError(
            f"{source} holds no sessions, which --users and the options of pauses and sizes "
            f"need: give `{AGENTS}`, or a folder or an archive of sessions"
        )
    if generate := GENERATORS.get(source):
        workload = Workload(generate(requests or DEFAULT_REQUESTS, rate or DEFAULT_RATE, seed), [])
    elif is_traffic:
        workload = _from_traffic(path, requests or DEFAULT_REQUESTS, rate, seed)
    else:
        workload = _from_file(path, requests, rate, seed, hints)
    if context is None:
        return workload
    clipped = clip(workload.trace, context)
    return Workload(clipped.trace, workload.notes + clipped.notes)


def is_sessions(source: str) -> bool:
    if source in GENERATORS:
        return False
    path = Path(source).expanduser()
    return source == AGENTS or (holds_sessions(path) and not holds_traffic(path))


def session_source(source: str) -> tuple[DrawSession, list[str]]:
    if source == AGENTS:
        return agent_session, []
    sessions, notes = read_sessions(Path(source).expanduser())
    return lambda rng: sessions[rng.integers(len(sessions))], notes


def _from_traffic(path: Path, requests: int, rate: float | None, seed: int) -> Workload:
    traffic = read_traffic(path)
    trace = traffic.draw(requests, seed)
    clients = counted(traffic.clients, "client")
    note = f"Drew {counted(requests, 'request')} from ServeGen's distributions for {clients}."
    return Workload(at_rate(trace, rate) if rate else trace, [note])


def _from_file(
    path: Path, requests: int | None, rate: float | None, seed: int, hints: Hints
) -> Workload:
    if not path.exists():
        names = ", ".join([*GENERATORS, AGENTS])
        raise ValueError(f"{path} is neither a file nor a workload ({names})")
    reading = read_trace(path, requests and 2 * requests + READ_AHEAD_ROWS, hints)
    trace, notes = reading.trace, [reading.summary, *reading.notes]
    if requests:
        if requests > len(trace.requests):
            notes.append(f"The file holds only {counted(len(trace.requests), 'request')}.")
        trace = first(trace, requests)
    if reading.timed:
        return Workload(at_rate(trace, rate) if rate else trace, notes)
    rate = rate or DEFAULT_RATE
    notes.append(f"No column of arrival times: arrivals are Poisson, {rate:g} a second.")
    arrivals = poisson_arrivals(len(trace.requests), rate, np.random.default_rng(seed)).tolist()
    rows = [row._replace(arrived_at=at) for row, at in zip(trace.requests, arrivals, strict=True)]
    return Workload(replace(trace, requests=rows), notes)
