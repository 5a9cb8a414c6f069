"""The Router's relay beside vllm-router and no router at all, in front of one mock engine.

    pip install vllm-router
    python -m benchmarks.relay

Each figure is the median of alternating rounds. The client, the engine and the router share the
machine, so the router's own CPU time is given too.
"""

import asyncio
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median
from typing import Annotated, NamedTuple

import aiohttp
import numpy as np
import orjson
import psutil
import requests
import typer
import uvloop

from benchmarks.mock_engine import MODEL, TOKEN_MARK
from benchmarks.output import heading, row
from ewsjf_ray.loadgen.client import allow_many_sockets
from ewsjf_ray.loadgen.server import Server
from tests.harness import (
    Process,
    free_port,
    loopback_env,
    serve_config,
    serve_run,
    wait_until,
)
from tests.harness.processes import HOST

PATHS = ("direct", "vllm-router", "ewsjf", "ewsjf-python-proxy")
NO_RESUMES = "ewsjf-no-resumes"
"""Beside `ewsjf`, it shows what it costs that any stream could be resumed."""
NAMED = (*PATHS, NO_RESUMES)
STREAMS = 256
SATURATING_STREAMS = 1024
ONE_TOKEN_CLIENTS = 64
STREAM_TOKENS = 250
WARM_UP_S = 1.5
FIRST_PROFILE = Path(__file__).parents[1] / "tests/released/980efd7/profile.json"


class Target(NamedTuple):
    url: str
    process: Process | None
    relay_pid: int | None = None
    """Of the one process that relays, where there are several."""


class Load(NamedTuple):
    tokens_per_s: float
    cpu_us_per_token: float
    relay_cpu_us_per_token: float
    first_token_s: float


@contextmanager
def listening(folder: Path, *command: object) -> Iterator[Target]:
    """Runs a command that takes its port as the last argument."""
    port = free_port()
    url = f"http://{HOST}:{port}"
    with Process([*command, port], loopback_env(folder), folder / f"{port}.log") as process:
        wait_until(lambda: process.check_running() or requests.get(f"{url}/health", timeout=5).ok)
        yield Target(url, process)


@contextmanager
def in_front_of(engine_url: str, path: str, folder: Path) -> Iterator[Target]:
    if path == "direct":
        yield Target(engine_url, None)
    elif path == "vllm-router":
        with listening(
            *(folder, "vllm-router", "--worker-urls", engine_url, "--policy", "round_robin"),
            *("--prometheus-host", HOST, "--prometheus-port", free_port()),
            *("--log-level", "error", "--host", HOST, "--port"),
        ) as target:
            yield target
    else:
        # Limits wide enough that the gate holds nothing back: this measures the relay.
        limits = {"kv_tokens": 10**7, "max_num_seqs": 4096, "max_num_batched_tokens": 65_536}
        profile = folder / "profile.json"
        # Only the keys that every release reads.
        profile.write_text(json.dumps(json.loads(FIRST_PROFILE.read_text()) | limits))
        engine = {"backend": "external", "urls": [engine_url], "profile": str(profile)}
        config = serve_config({"engine": engine | {"vllm_args": {}}})
        if path == NO_RESUMES:
            config["applications"][0]["args"]["router"] = {"resumes": 0}
        if path == "ewsjf-python-proxy":
            for section in (config["controller_options"], config["applications"][0]):
                section["runtime_env"]["env_vars"]["RAY_SERVE_ENABLE_HA_PROXY"] = "0"
        checkout = {} if path in NAMED else {"PYTHONPATH": str(Path(path).resolve())}
        with serve_run(config=config, env=checkout) as app:
            yield Target(app.url, app.ray.head, app.replicas("Router")[0]["pid"])


def cpu_clock(target: Target) -> Callable[[], np.ndarray]:
    """The CPU seconds of a process with all that it started, and of the relay among them."""
    members = target.process.family() if target.process else []
    seconds = dict.fromkeys(members, 0.0)

    def read() -> np.ndarray:
        for member in members:
            with suppress(psutil.NoSuchProcess):
                seconds[member] = sum(member.cpu_times()[:2])
        relay = (each for member, each in seconds.items() if target.relay_pid in (member.pid, None))
        return np.array([sum(seconds.values()), sum(relay)])

    return read


async def closed_loop(target: Target, clients: int, tokens: int, seconds: float) -> Load:
    """Each client sends one call after another. Tokens are counted and not parsed, to be cheap."""
    received, first_tokens = 0, []
    cpu_seconds = cpu_clock(target)

    async def client(number: int) -> None:
        nonlocal received
        await asyncio.sleep(number / clients * WARM_UP_S / 2)
        # Shorter first calls spread out the ends of the streams.
        length = max(tokens * (number + 1) // clients, 1)
        while True:
            body = {"model": MODEL, "prompt": "Say one word after another.", "stream": True}
            sent_at, got = time.perf_counter(), 0
            data = orjson.dumps(body | {"max_tokens": length})
            async with session.post(f"{target.url}/v1/completions", data=data) as reply:
                reply.raise_for_status()
                async for chunk in reply.content.iter_any():
                    if not got:
                        first_tokens.append(time.perf_counter() - sent_at)
                    count = chunk.count(TOKEN_MARK.encode())
                    got += count
                    received += count
            if got != length:
                raise aiohttp.ClientPayloadError(f"{target.url} sent {got} of {length} tokens")
            length = tokens

    async with Server(target.url).session() as session, asyncio.TaskGroup() as group:
        tasks = [group.create_task(client(number)) for number in range(clients)]
        await asyncio.sleep(WARM_UP_S if clients > 1 else 0.2)
        cpu_before, started_at, received = cpu_seconds(), time.perf_counter(), 0
        first_tokens.clear()
        await asyncio.sleep(seconds)
        while not first_tokens:
            await asyncio.sleep(0.1)
        elapsed, cpu = time.perf_counter() - started_at, cpu_seconds() - cpu_before
        for task in tasks:
            task.cancel()
        return Load(received / elapsed, *(1e6 * cpu / max(received, 1)), median(first_tokens))


def measure(target: Target, seconds: float) -> dict[str, float]:
    def load(clients: int, tokens: int, seconds: float) -> Load:
        result = uvloop.run(closed_loop(target, clients, tokens, seconds))
        time.sleep(0.5)  # The hang-ups are still being handled.
        return result

    idle = load(1, 1, seconds / 4)
    streams = load(STREAMS, STREAM_TOKENS, seconds)
    calls = load(ONE_TOKEN_CLIENTS, 1, seconds / 2)
    saturated = load(SATURATING_STREAMS, STREAM_TOKENS, seconds / 2)
    return {
        "idle first token, ms": 1e3 * idle.first_token_s,
        f"tokens/s, {STREAMS} streams": streams.tokens_per_s,
        "CPU µs a token": streams.cpu_us_per_token,
        "in the Router": streams.relay_cpu_us_per_token,
        "one-token requests/s": calls.tokens_per_s,
        "CPU µs a request": calls.cpu_us_per_token,
        "in the Router too": calls.relay_cpu_us_per_token,
        f"tokens/s, {SATURATING_STREAMS:,} streams": saturated.tokens_per_s,
    }


def cells(figures: Iterable[float]) -> list[str]:
    return [f"{value:.2f}" if 0 < value < 20 else f"{value:,.0f}" for value in figures]


def main(
    paths: Annotated[
        list[str] | None, typer.Argument(help=f"Of {', '.join(NAMED)}, or another checkout.")
    ] = None,
    rounds: int = 5,
    seconds: float = 3,
    output: Path | None = None,
) -> None:
    paths = paths or list(PATHS)
    if unknown := [p for p in paths if p not in NAMED and not Path(p, "ewsjf_ray").is_dir()]:
        raise typer.BadParameter(f"unknown path: {', '.join(unknown)}")
    allow_many_sockets()
    runs: dict[str, list[dict[str, float]]] = {path: [] for path in paths}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        mock = Path(__file__).with_name("mock_engine.py")
        engine = stack.enter_context(listening(folder, sys.executable, mock))
        # An idle Ray takes CPU too, so the second one starts only when the others are done.
        last = [path for path in paths if path == "ewsjf-python-proxy"]
        for group in ([path for path in paths if path not in last], last):
            with ExitStack() as running:
                targets = [running.enter_context(in_front_of(engine.url, p, folder)) for p in group]
                for _ in range(rounds):
                    for path, target in zip(group, targets, strict=True):
                        runs[path].append(measure(target, seconds))
                        print(path, *cells(runs[path][-1].values()), file=sys.stderr, flush=True)
    columns = list(runs[paths[0]][0])
    heading("The relay", "path", *columns)
    for path, figures in runs.items():
        row(path, *cells(median(run[name] for run in figures) for name in columns))
    if output:
        output.write_text(json.dumps(runs, indent=2))


if __name__ == "__main__":
    typer.run(main)
