"""100,000 requests through Serve, with hang-ups, engine kills, policy swaps and scaling.

    python -m benchmarks.soak

It fails unless every request has one outcome, no lease is left and the Router's memory is flat.
The engines are simulated, and far faster than any GPU, so that it ends in minutes.
"""

import asyncio
import random
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

import aiohttp
import orjson
import psutil
import typer
import uvloop

from benchmarks.output import heading, row
from tests.harness import Application, RayCluster, wait_until, write_profile
from tests.harness.operating import ADMIN_KEY, put_policy

CLIENTS = 96
ENGINES = 2
PROFILE = {"step_s": 0.005, "prefill_token_s": 2e-6, "prefill_token_squared_s": 0}
PROFILE |= {"decode_sequence_s": 0, "context_token_s": 0, "max_num_seqs": 24}
HANG_UP_SHARE = 0.1
MALFORMED_SHARE = 0.01
FLAT_MIB = 16
CALL_TIMEOUT_S = 180


@dataclass
class Soak:
    app: Application
    requests: int
    ends_at: float
    sent: int = 0
    seen: Counter[str] = field(default_factory=Counter)
    """How each request ended, as its client saw it."""
    events: Counter[str] = field(default_factory=Counter)
    memory: list[tuple[int, float]] = field(default_factory=list)
    """Requests sent, and the Router's resident MiB."""
    over: threading.Event = field(default_factory=threading.Event)

    async def load(self) -> None:
        async def client(chance: random.Random) -> None:
            while self.sent < self.requests and time.monotonic() < self.ends_at:
                self.sent += 1
                ending = await self.call(session, chance)
                self.seen[ending] += 1

        connector = aiohttp.TCPConnector(limit=0)
        headers = {"Content-Type": "application/json"}
        try:
            async with aiohttp.ClientSession(connector=connector, headers=headers) as session:
                await asyncio.gather(*(client(random.Random(seed)) for seed in range(CLIENTS)))
        finally:
            self.over.set()

    async def call(self, session: aiohttp.ClientSession, chance: random.Random) -> str:
        hangs_up = chance.random() < HANG_UP_SHARE
        # Too long to finish, so that client and Router cannot disagree on whether it did.
        tokens = 1000 if hangs_up else chance.randint(1, 6)
        length = chance.randint(32, 256) if chance.random() < 0.9 else chance.randint(600, 2000)
        prompt = f"topic{chance.randrange(5000)} " + "word " * length
        body: dict[str, Any] = {"model": "simulated", "max_tokens": tokens}
        body |= {"stream": chance.random() < 0.8, "messages": [{"role": "user", "content": prompt}]}
        data = orjson.dumps(body)
        if not hangs_up and chance.random() < MALFORMED_SHARE:
            data = data[:-1]
        url, answered = f"{self.app.url}/v1/chat/completions", False
        mid_reply = hangs_up and body["stream"] and chance.random() < 0.5
        patience = chance.uniform(0, 0.3) if hangs_up and not mid_reply else CALL_TIMEOUT_S
        try:
            async with (
                asyncio.timeout(patience) as timeout,
                session.post(url, data=data) as response,
            ):
                answered = True
                if mid_reply:
                    timeout.reschedule(asyncio.get_running_loop().time() + chance.uniform(0, 0.05))
                reply = await response.read()
        except TimeoutError:
            if not hangs_up:
                return "no answer"
            return "hung up mid-reply" if answered else "hung up before a reply"
        except aiohttp.ClientError as error:
            return type(error).__name__
        if response.status != 200:
            return response.headers.get("x-ewsjf-reason", f"bare {response.status}")
        if not body["stream"] or reply.endswith(b"data: [DONE]\n\n"):
            return "completed"
        return orjson.loads(reply.rpartition(b"data:")[2])["error"]["code"]

    def swap_and_measure(self, router: psutil.Process) -> None:
        policy = self.app.get("/ewsjf/policy").json()
        for short_tokens in cycle([256, 512, 768]):
            if self.over.wait(1):
                return
            self.memory.append((self.sent, router.memory_info().rss / 2**20))
            policy["admission"]["short_tokens"] = short_tokens
            put_policy(self.app, policy)
            self.events["policy swaps"] += 1

    def disturb(self) -> None:
        steps = [("engine kills", ENGINES), ("scale-ups", ENGINES + 1), ("scale-downs", ENGINES)]
        for step, count in cycle(steps):
            if self.over.wait(3):
                return
            gone = set()
            if step == "engine kills":
                gone = {min(self.app.engine_ids())}
                self.app.engine_server(*gone).kill()
            else:
                self.app.ray.deploy(
                    self.app, deployments=[{"name": "Engine", "num_replicas": count}]
                )
            self.events[step] += 1
            self.wait_for_engines(count, gone)

    def wait_for_engines(self, count: int, gone: set[str]) -> None:
        def settled() -> bool:
            ids = {engine["id"] for engine in self.app.status()["engines"]}
            running = len(self.app.replicas("Engine"))
            return self.over.is_set() or (len(ids) == running == count and not ids & gone)

        wait_until(settled, 300, f"{count} engines", every=1)

    def memory_between(self, start: float, stop: float) -> float:
        samples = [mib for sent, mib in self.memory if start <= sent / self.sent <= stop]
        return median(samples) if samples else float("nan")


def verdicts(soak: Soak, status: dict[str, Any]) -> dict[str, bool]:
    ours, seen = Counter(status["outcomes"]), soak.seen
    hang_ups = seen["hung up mid-reply"] + seen["hung up before a reply"]
    named = {"completed", "invalid_request", "engine_lost"}
    # A client may leave before its request reaches the Router, or as its engine is lost.
    unreached = soak.sent - ours.total()
    held = ("in_flight", "sequences", "prefill_tokens")
    return {
        "all requests were sent in time": soak.sent == soak.requests,
        "every client saw a named outcome": soak.sent - hang_ups == sum(seen[n] for n in named),
        "the Router counted one outcome for each": (
            ours.keys() <= {*named, "client_left"}
            and all(ours[name] == seen[name] for name in named - {"engine_lost"})
            and ours["engine_lost"] + ours["client_left"] + unreached
            == seen["engine_lost"] + hang_ups
            and 0 <= unreached <= seen["hung up before a reply"]
        ),
        "no lease, queue entry or body is left": not any(
            [status["waiting"], status["waiting_bytes"]]
            + [queue["waiting"] for queue in status["queues"]]
            + [engine[name] for engine in status["engines"] for name in held]
        ),
        "memory is flat": soak.memory_between(0.8, 1) - soak.memory_between(0.3, 0.5) < FLAT_MIB,
        "every disturbance took place": len(soak.events) == 4,
    }


def listed(counts: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts)


async def run(soak: Soak, router: psutil.Process) -> None:
    await asyncio.gather(
        soak.load(),
        asyncio.to_thread(soak.swap_and_measure, router),
        asyncio.to_thread(soak.disturb),
    )


def main(requests: int = 100_000, max_minutes: float = 15) -> None:
    with tempfile.TemporaryDirectory() as folder, RayCluster() as cluster:
        profile = write_profile(Path(folder, "profile.json"), **PROFILE)
        args = {
            "engine": {"replicas": ENGINES, "profile": profile, "vllm_args": {"max-num-seqs": 24}},
            # The history fills early, so that any later growth is a leak.
            "learning": {"history": max(requests // 10, 1), "repartition_every": 30},
        }
        with cluster.serve(args, env={"EWSJF_ADMIN_KEY": ADMIN_KEY}) as app:
            router = psutil.Process(app.replicas("Router")[0]["pid"])
            started_at = time.monotonic()
            soak = Soak(app, requests, started_at + 60 * max_minutes)
            uvloop.run(run(soak, router))
            seconds = time.monotonic() - started_at
            time.sleep(3)
            status = app.status()
    fifths = (f"{soak.memory_between(n / 5, (n + 1) / 5):.0f}" for n in range(5))
    checks = verdicts(soak, status)
    rows = {
        "requests": f"{soak.sent:,} in {seconds:.0f} s",
        "disturbances": listed(soak.events.items()),
        "as clients saw them": listed(soak.seen.most_common()),
        "as the Router counted them": listed(Counter(status["outcomes"]).most_common()),
        "retries": f"{status['retries']:,}",
        "Router's MiB, by fifth of the run": ", ".join(fifths),
    } | {claim: "yes" if holds else "NO" for claim, holds in checks.items()}
    heading("Soak", "", "")
    for cells in rows.items():
        row(*cells)
    raise typer.Exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    typer.run(main)
