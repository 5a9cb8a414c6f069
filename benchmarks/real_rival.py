"""Coding agents' sessions through HTTP, behind vllm-router and behind our Router.

    python3 -m venv router-venv && router-venv/bin/pip install vllm-router==0.1.17
    python -m benchmarks.real_rival router-venv/bin/vllm-router

Both routers are real, and get the same prompts as text. Each has four simulated servers of its own,
with one profile and one set of flags, and they all run at the same time. Lengths, pauses and caches
are a sixteenth of their real size, so the run stands for sixteen times its duration. It takes
under four minutes.
"""

import asyncio
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import requests
import typer

from benchmarks.cells import public_trace
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.client import Options, replay
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.loadgen.prompts import PromptForm
from ewsjf_ray.loadgen.report import Report
from ewsjf_ray.loadgen.server import discover
from ewsjf_ray.scheduling.guard import OVERDUE_AFTER_S
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import load_profile, save_profile
from ewsjf_ray.vllm_api.flags import BUDGET, THRESHOLD, command_line
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace
from tests.harness import free_port, serve_run
from tests.harness.processes import HOST, Process, loopback_env, wait_until

SHRINK = 16
ENGINES = 4
RIVALS = {
    "vllm-router, cache-aware": [],
    # By default it balances only a gap of 64 requests, and follows a match of 30% of a prompt,
    # which the sessions' common instructions can give. These suit a few dozen agents better.
    "the same, with thresholds for agents": ["--balance-abs-threshold=8", "--cache-threshold=0.5"],
}
ATTENTION_TIMES = (
    "prefill_token_squared_s",
    "context_token_s",
    "mixed_context_token_s",
    "serial_token_s",
)


def shrunk(profile: Profile) -> Profile:
    """An engine on which a request of a sixteenth of the tokens takes a sixteenth of the time."""
    times = profile.times
    attention = {name: getattr(times, name) * SHRINK for name in ATTENTION_TIMES}
    return profile.changed(
        times=replace(times, front_end_s=times.front_end_s / SHRINK, **attention),
        kv_tokens=profile.kv_tokens // SHRINK,
        max_model_len=profile.max_model_len // SHRINK,
    )


@contextmanager
def listening(command: list[Any], folder: Path) -> Iterator[str]:
    """Runs a server on a free port, and yields its URL once it is healthy."""
    port = free_port()
    command = [*command, "--host", HOST, "--port", port]
    with Process(command, loopback_env(folder), folder / f"{port}.log") as process:
        url = f"http://{HOST}:{port}"
        wait_until(lambda: process.check_running() or requests.get(f"{url}/health", timeout=30).ok)
        yield url


def vllm_router(program: Path, engine_urls: list[str], options: list[str]) -> list[Any]:
    return [
        *(program, "--policy=cache_aware", "--worker-urls", *engine_urls),
        *(f"--prometheus-host={HOST}", f"--prometheus-port={free_port()}"),
        *("--worker-startup-check-interval=1", "--log-level=warning", *options),
    ]


def measure(trace: Trace, url: str) -> Report:
    async def run() -> Report:
        server = await discover(url, None, None)
        return Report.of(await replay(trace, server, Options(PromptForm.TEXT)))

    return asyncio.run(run())


def main(
    router: Path,
    users: int = 28,
    duration: float = 150,
    pause_cap: float = 60,
    profile: str = "llama3.1-8b-a100",
    seed: int = 0,
) -> None:
    """ROUTER is the vllm-router program."""
    sessions = Users(users, duration, pause_cap, pause_scale=1 / SHRINK, size_scale=1 / SHRINK)
    source = str(public_trace("claude_code_sessions.tar.xz"))
    trace = load_workload(source, seed=seed, users=sessions).trace
    full_size = load_profile(profile)
    step = default_flags(full_size)
    flags = {BUDGET: step.max_num_batched_tokens, THRESHOLD: step.long_prefill_token_threshold}

    with ExitStack() as running:
        folder = Path(running.enter_context(TemporaryDirectory()))
        profile_file = folder / "profile.json"
        save_profile(shrunk(full_size), profile_file)
        server = [sys.executable, "-m", "ewsjf_ray.engines.simulated", "--profile", profile_file]

        def start_engines() -> list[str]:
            command = [*server, *command_line(flags)]
            return [running.enter_context(listening(command, folder)) for _ in range(ENGINES)]

        urls = {}
        for name, options in RIVALS.items():
            command = vllm_router(router.resolve(), start_engines(), options)
            urls[name] = running.enter_context(listening(command, folder))
        engine = {
            "backend": "external",
            "urls": start_engines(),
            "vllm_args": flags,
            "profile": str(profile_file),
        }
        # Our limit on a wait is in seconds, so it shrinks with the run.
        scheduler = {"guard": {"overdue_after": OVERDUE_AFTER_S / SHRINK}}
        ours = running.enter_context(serve_run({"engine": engine, "scheduler": scheduler}))
        urls["EWSJF"] = ours.url

        with ProcessPoolExecutor(len(urls), mp_context=get_context("fork")) as clients:
            reports = list(clients.map(measure, [trace] * len(urls), urls.values()))

    title = f"Real routers, simulated servers: {users} users, with figures scaled back to full size"
    heading(title, "", "turns/s", "cached share", "median TTFT", "p99", "longest", "failed")
    for name, report in zip(urls, reports, strict=True):
        summary, ttft = report.summary, report.summary.ttft
        waits = [SHRINK * (seconds or 0) for seconds in (ttft.p50, ttft.p99, ttft.max)]
        figures = [summary.requests_per_s / SHRINK, summary.cached_share, *waits]
        row(name, *map(cell, figures), report.failed)
    for name, report in zip(urls, reports, strict=True):
        for warning in report.warnings:
            print(f"{name}: {warning}", file=sys.stderr)


if __name__ == "__main__":
    typer.run(main)
