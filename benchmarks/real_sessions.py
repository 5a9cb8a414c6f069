"""Coding agents' sessions, scaled down, on real vLLM for the CPU, alone and behind the Router.

    scripts/setup-cpu-vllm
    python -m benchmarks.real_sessions

The KV cache holds about five of the eleven users' contexts. It takes about 12 minutes.
"""

import asyncio
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import requests as http
import typer

from benchmarks.cells import public_trace
from benchmarks.output import heading, row
from benchmarks.real_vllm import measured, ready, starting_vllm
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.loadgen.report import Report
from ewsjf_ray.vllm_api.readings import Reading, parse_reading
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace
from tests.harness import cpu_vllm, serve_run

VLLM_ARGS = {
    "load-format": "dummy",
    "hf-overrides": {"num_hidden_layers": 4},
    "block-size": 128,
    "num-gpu-blocks-override": 112,
    "max-model-len": 4096,
}
FIRST_METRICS_PORT = 8100


@dataclass
class Run:
    report: Report
    cached_share: float
    """By vLLM's own counters, after the warm-up."""


async def run(trace: Trace, url: str, metrics_url: str) -> Run:
    async def reading(after_s: float) -> Reading:
        await asyncio.sleep(after_s)
        return parse_reading((await asyncio.to_thread(http.get, metrics_url, timeout=30)).text)

    report, before = await asyncio.gather(measured(trace, url), reading(trace.warm_up_s))
    after = await reading(0)
    cached = after.cached_tokens - before.cached_tokens
    return Run(report, cached / (after.prompt_tokens - before.prompt_tokens))


def main(users: int = 11, duration: float = 240, seed: int = 0) -> None:
    if not (engine := cpu_vllm()):
        raise SystemExit("Run scripts/setup-cpu-vllm first, or set EWSJF_CPU_VLLM to its folder.")
    sessions = Users(users, duration, pause_scale=1 / 16, size_scale=1 / 32)
    path = str(public_trace("claude_code_sessions.tar.xz"))
    trace = load_workload(path, seed=seed, users=sessions).trace

    with TemporaryDirectory() as folder, starting_vllm(engine, VLLM_ARGS, Path(folder)) as server:
        alone = asyncio.run(run(trace, ready(server), f"{server.url}/metrics"))
    with serve_run({"engine": engine | {"vllm_args": VLLM_ARGS, "replicas": 1}}) as app:
        ours = asyncio.run(run(trace, app.url, f"http://127.0.0.1:{FIRST_METRICS_PORT}/metrics"))
        print(http.get(f"{app.url}/ewsjf/status", timeout=30).json()["cache"])

    heading("Measured", "", "turns/s", "cached, by vLLM", "median TTFT", "longest wait", "failed")
    for name, result in (("vLLM alone", alone), ("EWSJF", ours)):
        summary = result.report.summary
        numbers = (summary.requests_per_s, result.cached_share, summary.ttft.p50, summary.ttft.max)
        row(name, *map(cell, numbers), result.report.failed)


if __name__ == "__main__":
    typer.run(main)
