"""The clients of a soak, and what is done to the application while they call."""

import asyncio
import random
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import aiohttp
import numpy as np
import orjson
import psutil
import typer
from requests import RequestException

from tests.harness import Application, wait_until
from tests.harness.operating import ADMIN, put_policy

CLIENTS = 96
ENGINES = ROUTERS = 2
SLOTS = 24
GATEWAY_KEY = "key-of-the-soak"
HANG_UP_SHARE = 0.1
MALFORMED_SHARE = 0.01
CALL_TIMEOUT_S = 180
PROGRESS_EVERY_S = 60
KILLS = ("manager kills", "Router kills")
KILLS_UNTIL = 0.4
ROUTER_LOSS_S = 3
UNSAVED_S = 3
"""The manager stores usage every two seconds."""
WITH_ROUTER = "lost with their Router"
# Tenants. A kill loses a moment's usage, and a client that hangs up has not read all of its own.
LEAVERS, EARLY, CALM = "leavers", "early", "calm"


@dataclass
class Soak:
    app: Application
    requests: int
    ends_at: float
    external_url: str
    has_external: bool = False
    replicas: int = ENGINES
    max_num_seqs: int = SLOTS
    killed: set[str] = field(default_factory=set)
    tenant: str = EARLY
    """Of the clients that read their replies to the end."""
    usage: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """What those replies said, by tenant."""
    sent: int = 0
    seen: Counter[str] = field(default_factory=Counter)
    """How each request ended, as its client saw it."""
    events: Counter[str] = field(default_factory=Counter)
    memory: list[tuple[int, float, float]] = field(default_factory=list)
    """Requests sent, and the resident MiB of the largest Router and of the manager."""
    killing_router: bool = False
    counted: Counter[str] = field(default_factory=Counter)
    """By the managers that have been killed."""
    ended_before_kills: int = 0
    """Requests that ended so shortly before a manager's death that their usage may be lost."""
    outages: list[float] = field(default_factory=list)
    over: threading.Event = field(default_factory=threading.Event)

    async def load(self) -> None:
        async def client(chance: random.Random) -> None:
            while self.sent < self.requests and time.monotonic() < self.ends_at:
                self.sent += 1
                ending = await self.call(session, chance)
                self.seen[ending] += 1

        connector = aiohttp.TCPConnector(limit=0)
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {GATEWAY_KEY}"}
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
        if body["stream"]:
            body["stream_options"] = {"include_usage": True}
        tenant = LEAVERS if hangs_up else self.tenant
        data = orjson.dumps(body)
        if not hangs_up and chance.random() < MALFORMED_SHARE:
            data = data[:-1]
        url, answered = f"{self.app.url}/v1/chat/completions", False
        mid_reply = hangs_up and body["stream"] and chance.random() < 0.5
        patience = chance.uniform(0, 0.3) if hangs_up and not mid_reply else CALL_TIMEOUT_S
        try:
            async with (
                asyncio.timeout(patience) as timeout,
                session.post(
                    url, data=data, headers={"x-llm-d-inference-fairness-id": tenant}
                ) as response,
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
            return WITH_ROUTER if self.killing_router else type(error).__name__
        if response.status != 200:
            bare = WITH_ROUTER if self.killing_router else f"bare {response.status}"
            return response.headers.get("x-ewsjf-reason", bare)
        if body["stream"]:
            reply = reply.removesuffix(b"data: [DONE]\n\n").rpartition(b"data:")[2]
        last = orjson.loads(reply)
        if "error" in last:
            return last["error"]["code"]
        usage = last["usage"]
        self.usage[tenant].update(
            requests=1,
            prompt_tokens=usage["prompt_tokens"],
            output_tokens=usage["completion_tokens"],
        )
        return "completed" if usage["completion_tokens"] == tokens else "wrong length"

    def swap_and_measure(self) -> None:
        policy = self.app.get("/ewsjf/policy").json()
        for margin in cycle([0.88, 0.92, 0.96]):
            if self.over.wait(1):
                return
            policy["bidding"]["margin"] = margin
            with suppress(RequestException, psutil.Error, ValueError):
                self.memory.append((self.sent, *map(self.mib, ("Router", "QueueManager"))))
                put_policy(self.app, policy)
                self.events["policy swaps"] += 1

    def report_progress(self) -> None:
        while not self.over.wait(PROGRESS_EVERY_S):
            _, router_mib, manager_mib = self.memory[-1]
            memory = f"Router {router_mib:.0f} MiB, manager {manager_mib:.0f} MiB"
            typer.echo(f"{self.sent:,} sent: {listed(self.seen.most_common())}. {memory}", err=True)

    def mib(self, deployment: str) -> float:
        pids = (replica["pid"] for replica in self.app.replicas(deployment))
        return max(psutil.Process(pid).memory_info().rss for pid in pids) / 2**20

    def disturb(self) -> None:
        """Routers and managers are killed early, so that those whose memory is judged live long."""
        steps = {
            "engine kills": self.kill_engine,
            "joins": self.add_external,
            "Router kills": self.kill_router,
            "scale-ups": lambda: self.scale(ENGINES + 1),
            "manager kills": self.kill_manager,
            "leaves": self.remove_external,
            "scale-downs": lambda: self.scale(ENGINES),
            "rollouts": self.roll,
        }
        for name, step in cycle(steps.items()):
            if self.over.wait(3):
                return
            if self.sent > KILLS_UNTIL * self.requests and all(self.events[k] for k in KILLS):
                self.tenant = CALM
            if name not in KILLS or self.tenant != CALM:
                step()
                self.events[name] += 1
                wait_until(self.has_settled, 300, f"the end of {name}", every=1)

    def kill_engine(self) -> None:
        victim = min(replica["replica_id"] for replica in self.app.replicas("Engine"))
        self.app.engine_server(victim).kill()
        self.killed.add(victim)

    def add_external(self) -> None:
        self.app.post("/ewsjf/engines", json={"url": self.external_url}, headers=ADMIN)
        self.has_external = True

    def remove_external(self) -> None:
        query = {"url": self.external_url}
        self.app.request("DELETE", "/ewsjf/engines", params=query, headers=ADMIN)
        self.has_external = False

    def scale(self, replicas: int) -> None:
        self.replicas = replicas
        self.deploy()

    def roll(self) -> None:
        self.max_num_seqs = SLOTS + (self.max_num_seqs == SLOTS)
        self.deploy()

    def deploy(self) -> None:
        flags = {"engine": {"vllm_args": {"max-num-seqs": self.max_num_seqs}}}
        router = {"name": "Router", "user_config": flags}
        self.app.redeploy(deployments=[router, {"name": "Engine", "num_replicas": self.replicas}])

    def kill_manager(self) -> None:
        (manager,) = self.app.replicas("QueueManager")
        ended = self.seen.total()
        time.sleep(UNSAVED_S)
        self.counted += self.app.status()["outcomes"]
        psutil.Process(manager["pid"]).kill()
        killed_at = time.monotonic()
        self.ended_before_kills += self.seen.total() - ended

        def admits() -> bool:
            status = self.app.status()
            return (
                status["uptime_s"] < time.monotonic() - killed_at
                and "completed" in status["outcomes"]
            )

        wait_until(admits, 120, every=0.1)
        self.outages.append(time.monotonic() - killed_at)

    def kill_router(self) -> None:
        self.killing_router = True
        psutil.Process(self.app.replicas("Router")[0]["pid"]).kill()
        time.sleep(ROUTER_LOSS_S)
        self.killing_router = False

    def has_settled(self) -> bool:
        status = self.app.status()
        engines = status["engines"]
        managed = [engine for engine in engines if not engine["id"].startswith("external")]
        return self.over.is_set() or (
            len(managed) == len(self.app.replicas("Engine")) == self.replicas
            and len(engines) == self.replicas + self.has_external
            and not any(engine["id"] in self.killed for engine in managed)
            and {engine["max_num_seqs"] for engine in managed} == {self.max_num_seqs}
            and status["routers"] == len(self.app.replicas("Router")) == ROUTERS
        )

    def memory_between(self, start: float, stop: float) -> np.ndarray:
        samples = [mib for sent, *mib in self.memory if start <= sent / self.sent <= stop]
        return np.median(samples or [[np.nan] * 2], axis=0)


def listed(counts: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts)


async def run(soak: Soak) -> None:
    await asyncio.gather(
        soak.load(),
        asyncio.to_thread(soak.swap_and_measure),
        asyncio.to_thread(soak.disturb),
        asyncio.to_thread(soak.report_progress),
    )
