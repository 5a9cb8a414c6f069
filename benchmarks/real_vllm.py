"""Bursts under an SLO, on real vLLM for the CPU: its own `priority` policy, and then EWSJF.

    scripts/setup-cpu-vllm
    python -m benchmarks.real_vllm

Both get the same server, flags and requests, in alternating runs, and Ray is up throughout. The
scheduler starts from an A100's step times, and no tuning round runs. It takes about six minutes.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import requests as http
import typer

from benchmarks.output import heading, row
from ewsjf_ray.learning.slo import overshoots
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.loadgen.client import Options, replay
from ewsjf_ray.loadgen.report import Report
from ewsjf_ray.loadgen.server import discover
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.vllm_api.flags import command_line
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import at_once
from tests.harness import Process, cpu_vllm, free_port, loopback_env, serve_run, wait_until
from tests.harness.processes import HOST

STEP_FLAGS = {"max-num-batched-tokens": 512, "long-prefill-token-threshold": 256}
SMALL_MODEL = {"load-format": "dummy", "hf-overrides": {"num_hidden_layers": 3}}
"""Three layers of random weights: the real scheduler and kernels, at little cost."""
MIX = Mix(long=(1024, 2048), mean_output=32)
BURST_S, BURST_LOAD = 10, 1.5
CALM_S, CALM_LOAD = 20, 0.4
STEPS_TO_FIRST_TOKEN, PREFILLS_TO_FIRST_TOKEN, STEPS_FOR_EACH_TOKEN = 100, 5, 10


@contextmanager
def starting_vllm(
    engine: dict[str, Any], vllm_args: dict[str, Any], folder: Path
) -> Iterator[Process]:
    """With no priorities sent, the `priority` policy is FCFS, so one server can stand for both."""
    port = free_port()
    flags = vllm_args | {"scheduling-policy": "priority", "host": HOST, "port": port}
    command = [engine["command"][0], engine["model"], *command_line(flags)]
    with Process(command, loopback_env(folder), folder / f"{port}.log") as server:
        server.url = f"http://{HOST}:{port}"
        yield server


def ready(server: Process) -> str:
    health = f"{server.url}/health"
    wait_until(lambda: server.check_running() or http.get(health, timeout=30).ok, 900, every=1)
    return server.url


async def measured(trace: Trace, url: str) -> Report:
    return Report.of(await replay(trace, await discover(url), Options()))


def timings_of(trace: Trace, url: str, *, priority: bool = False) -> Timings:
    async def run() -> Timings:
        return (await replay(trace, await discover(url), Options(priority=priority))).timings()

    return asyncio.run(run())


def slo_for(url: str) -> Slo:
    """In multiples of what this server takes when it is idle."""
    lone = [timings_of(Trace([TraceRequest(0, 1000, 32)]), url) for _ in range(3)]
    step_s = min(each.time_per_token[0] for each in lone)
    return Slo(
        ttft=round(STEPS_TO_FIRST_TOKEN * step_s, 3),
        ttft_per_1k_tokens=round(PREFILLS_TO_FIRST_TOKEN * min(each.ttft[0] for each in lone), 3),
        tpot=round(STEPS_FOR_EACH_TOKEN * step_s, 3),
    )


def bursts(count: int, full_rate: float, seed: int) -> Trace:
    """Poisson arrivals, on a clock that runs at the load of each phase."""
    times = np.cumsum([0, *[BURST_S, CALM_S] * count])
    work = np.cumsum([0, *[BURST_S * BURST_LOAD, CALM_S * CALM_LOAD] * count])
    steady = mixed(round(2 * work[-1] * full_rate), full_rate, seed, MIX).requests
    return Trace(
        [
            each._replace(arrived_at=float(np.interp(each.arrived_at, work, times)))
            for each in steady
            if each.arrived_at < work[-1]
        ]
    )


def main(rounds: int = 2, bursts_in_a_round: int = 2) -> None:
    if not (engine := cpu_vllm()):
        raise SystemExit("Run scripts/setup-cpu-vllm first, or set EWSJF_CPU_VLLM to its folder.")
    with (
        TemporaryDirectory() as folder,
        starting_vllm(engine, STEP_FLAGS | SMALL_MODEL, Path(folder)) as server,
    ):
        slo = slo_for(ready(server))
        settings = {
            "engine": {"backend": "external", "urls": [server.url], "vllm_args": STEP_FLAGS},
            "slo": slo.model_dump(),
            "tuning": {"every": None},
        }
        with serve_run(settings) as app:
            saturating = at_once(mixed(40, 1, seed=99, mix=MIX))
            full_rate = timings_of(saturating, server.url).summary().requests_per_s
            timings_of(mixed(30, 0.7 * full_rate, seed=98, mix=MIX), app.url)
            print(f"{slo!r}, and {full_rate:.2f} requests a second at the full load.")
            heading("Measured", "", "requests", "misses", "short p99", "longest wait")
            for seed in range(rounds):
                trace = bursts(bursts_in_a_round, full_rate, seed)
                for name, url in (("vLLM with priority", server.url), ("EWSJF", app.url)):
                    timings = timings_of(trace, url, priority=url == server.url)
                    summary, misses = timings.summary(), (overshoots(slo, timings) > 1).sum()
                    waits = (summary.shorter_half_ttft.p99, summary.ttft.max)
                    row(name, summary.requests, misses, *(f"{wait:.2f}" for wait in waits))


if __name__ == "__main__":
    typer.run(main)
