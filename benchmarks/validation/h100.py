"""Replays GuideLLM's sweeps of Llama-3.1-8B on an H100, on the profile from its `config.json`.

The files record neither flags nor version. They date from October 2025, when vLLM did not yet
schedule asynchronously by default, so the profile is that of `--no-async-scheduling`.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.validation.comparison import Comparison
from ewsjf_ray.simulation.hardware.derive import EngineOptions
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import profile_for
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace, TraceRequest

USERS = {"synchronous": 1, "throughput": 512}
"""GuideLLM's closed loops. Its other runs send at a constant rate."""
SATURATED_SHARE = 0.95
"""A sweep's last rate is its saturated throughput itself."""
ONE_AT_A_TIME, BELOW_SATURATION, SATURATED = (
    f"H100, {load}" for load in ("one at a time", "below saturation", "saturated")
)


class Run(NamedTuple):
    sweep: str
    name: str
    prompt_tokens: int
    output_tokens: int
    """Each length is uniform within half of these."""
    seconds: float
    rate: float
    """Offered, or else finished, each second."""
    saturated_rate: float
    median_ttft_s: float | None
    token_s: float


def read_runs(folder: Path) -> Iterator[Run]:
    for path in sorted(folder.glob("sweep-*.json")):
        prompt_tokens, output_tokens = map(int, re.findall(r"-[io](\d+)", path.stem))
        rows: dict[str, Any] = {row["Name"]: row for row in json.loads(path.read_bytes())}
        for name, row in rows.items():
            # A few runs hold a request whose first token has no time.
            has_ttft = row["Successful Time to first token ms mean"] > 0
            finished_rate = row["Successful Requests per second mean"]
            yield Run(
                sweep=f"{prompt_tokens} in, {output_tokens} out",
                name=name,
                prompt_tokens=prompt_tokens,
                output_tokens=output_tokens,
                seconds=float(row["Duration"]),
                rate=finished_rate if name in USERS else float(name.partition("@")[2]),
                saturated_rate=rows["throughput"]["Successful Requests per second mean"],
                median_ttft_s=(
                    row["Successful Time to first token ms median"] / 1e3 if has_ttft else None
                ),
                token_s=row["Successful Inter token latency ms mean"] / 1e3,
            )


def trace_of(run: Run, max_requests: int) -> Trace:
    """A constant rate is cut short at `max_requests`, as it has settled by then."""
    users = USERS.get(run.name)
    seconds = run.seconds if users else min(run.seconds, max_requests / run.rate)
    count = int(1.5 * run.rate * seconds) + 2 * users if users else int(run.rate * seconds)
    random = np.random.default_rng(0)
    prompts, outputs = (
        random.integers(mean // 2, mean * 3 // 2, count, endpoint=True).tolist()
        for mean in (run.prompt_tokens, run.output_tokens)
    )
    requests = [
        TraceRequest(0.0, prompt, output, after=(index - users,) if index >= users else ())
        if users
        else TraceRequest(index / run.rate, prompt, output)
        for index, (prompt, output) in enumerate(zip(prompts, outputs, strict=True))
    ]
    return Trace(requests, stop_at=seconds)


def replay(run: Run, profile: Profile, max_requests: int) -> list[Comparison]:
    """As GuideLLM does, it counts only the requests that ended in time."""
    trace = trace_of(run, max_requests)
    timings = simulate(trace, Setup(profile, engines=1, ordering=None)).timings
    ended = timings.only(np.isfinite(timings.finished_at))
    label = f"{run.sweep}, {run.name}"
    if run.name == "throughput":
        rate = len(ended.arrived_at) / trace.stop_at
        return [Comparison(SATURATED, label, "requests a second", run.rate, rate)]

    series = ONE_AT_A_TIME if run.name == "synchronous" else BELOW_SATURATION
    token_s = float(np.average(ended.time_per_token, weights=ended.output_tokens - 1))
    comparisons = [Comparison(series, label, "time per token", run.token_s, token_s)]
    if run.median_ttft_s:
        ttft_s = float(np.median(ended.ttft))
        comparisons.append(Comparison(series, label, "median TTFT", run.median_ttft_s, ttft_s))
    return comparisons


def h100_profile() -> Profile:
    return profile_for("meta-llama/Llama-3.1-8B", "h100", 1, EngineOptions(async_scheduling=False))


def compare(folder: Path, max_requests: int) -> list[Comparison]:
    """A constant rate at saturation is left out: its queue has no steady state to compare."""
    profile = h100_profile()
    return [
        comparison
        for run in read_runs(folder)
        if run.name in USERS or run.rate < SATURATED_SHARE * run.saturated_rate
        for comparison in replay(run, profile, max_requests)
    ]
