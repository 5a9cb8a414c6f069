"""What limits, usage and the request log cost: `python -m benchmarks.tenants`.

A Router and the queue manager run in one process without Ray, in front of a mock engine. Each call
is a stream of one token, so that as much as possible of its cost is bookkeeping.
"""

import asyncio
import hashlib
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import NamedTuple

import aiohttp
import psutil
import requests
import typer
import uvloop

from benchmarks.mock_engine import MODEL
from benchmarks.output import heading, row
from benchmarks.relay import listening
from ewsjf_ray.queue_manager.stats.ledger import Ledger
from tests.harness.in_process import in_process

CLIENTS = 32
TEAMS = [f"team-{number}" for number in range(20)]
KEY, ADMIN_KEY = "gateway-key", "admin-key"
BODY = {"model": MODEL, "prompt": "Say one word.", "stream": True, "max_tokens": 1}
LIMITS = {
    "tokens_per_minute": 10**8,
    "requests_per_minute": 10**6,
    "open_requests": 1000,
    "models": [MODEL],
}
MEMORY_STEPS = 5


class Service(NamedTuple):
    url: str
    process: psutil.Process


def _serve(engine_url: str, state_dir: str, keeps_books: bool, parent: Connection) -> None:
    os.environ["EWSJF_ADMIN_KEY"] = ADMIN_KEY
    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
    access = {"keys": [{"sha256": hashlib.sha256(KEY.encode()).hexdigest(), "gateway": True}]}
    if keeps_books:
        access |= {"tenant_limits": {"*": LIMITS}, "request_log": {"path": "requests.jsonl"}}
    else:
        Ledger.add = lambda self, record: None  # No setting turns usage off.
    args = {
        "engine": {"backend": "external", "urls": [engine_url]},
        "access": access,
        "state_dir": state_dir,
        # So that the tuner's history is full, like the recent records, before memory is first read.
        "learning": {"history": 10_000},
    }
    with in_process(args, engines=1) as app:
        parent.send(app.url)
        parent.recv()


@contextmanager
def service(engine_url: str, state_dir: Path, *, keeps_books: bool) -> Iterator[Service]:
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("spawn").Process(
        target=_serve, args=(engine_url, str(state_dir), keeps_books, theirs)
    )
    child.start()
    theirs.close()
    try:
        yield Service(ours.recv(), psutil.Process(child.pid))
    finally:
        ours.send("stop")
        child.join()


async def call_as_each(url: str, tenants: Iterable[str]) -> None:
    remaining = iter(tenants)

    async def client(session: aiohttp.ClientSession) -> None:
        for tenant in remaining:
            headers = {"authorization": f"Bearer {KEY}", "x-llm-d-inference-fairness-id": tenant}
            async with session.post(f"{url}/v1/completions", json=BODY, headers=headers) as reply:
                reply.raise_for_status()
                await reply.read()

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(client(session) for _ in range(CLIENTS)))


def cpu_us_per_call(target: Service, calls: int) -> float:
    before = sum(target.process.cpu_times()[:2])
    uvloop.run(call_as_each(target.url, islice(cycle(TEAMS), calls)))
    return 1e6 * (sum(target.process.cpu_times()[:2]) - before) / calls


def compare_cpu(off: Service, on: Service, rounds: int, calls: int) -> None:
    """Files are written between rounds too, so all CPU time from the first round on is counted."""
    for target in (off, on):
        cpu_us_per_call(target, calls)
    before = [sum(target.process.cpu_times()[:2]) for target in (off, on)]
    ratios = [cpu_us_per_call(on, calls) / cpu_us_per_call(off, calls) for _ in range(rounds)]
    off_us, on_us = (
        1e6 * (sum(target.process.cpu_times()[:2]) - start) / (rounds * calls)
        for target, start in zip((off, on), before, strict=True)
    )
    heading("CPU µs a request", "off", "limits, usage and log on", "ratio", "median round")
    row(f"{off_us:.0f}", f"{on_us:.0f}", f"{on_us / off_us:.3f}", f"{median(ratios):.3f}")


def watch_memory(target: Service, tenants: int) -> None:
    heading("Memory, with a new tenant in each call", "tenants", "resident MB")
    step = tenants // MEMORY_STEPS
    for start in range(0, step * MEMORY_STEPS, step):
        uvloop.run(call_as_each(target.url, (f"user-{n}" for n in range(start, start + step))))
        row(f"{start + step:,}", f"{target.process.memory_info().rss / 1e6:.1f}")
    reply = requests.get(f"{target.url}/ewsjf/usage", headers={"x-api-key": ADMIN_KEY}, timeout=60)
    billed = sum(each["tenant"].startswith("user-") for each in reply.json()["usage"])
    print(f"\nUsage lists {billed:,} of them, in {reply.elapsed.total_seconds():.1f} s.")


def main(rounds: int = 8, calls: int = 2000, tenants: int = 100_000) -> None:
    """`--rounds 0` or `--tenants 0` skips that part."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        mock = Path(__file__).with_name("mock_engine.py")
        engine = stack.enter_context(listening(folder, sys.executable, mock))
        on = stack.enter_context(service(engine.url, folder / "on", keeps_books=True))
        if rounds:
            with service(engine.url, folder / "off", keeps_books=False) as off:
                compare_cpu(off, on, rounds, calls)
        if tenants:
            watch_memory(on, tenants)


if __name__ == "__main__":
    typer.run(main)
