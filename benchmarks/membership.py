"""What callers notice while engines are added, removed and rolled, and the application upgraded.

    python -m benchmarks.membership
    python -m benchmarks.membership --real-vllm
    python -m benchmarks.membership --upgrade-from CHECKOUT

Two engines run under `serve run`, with streams arriving at a rate that one could serve. They are
simulated, or with `--real-vllm` real ones on the CPU, which only get new flags, right and wrong.
With `--upgrade-from`, the only change is from the code in that folder to this.
It fails if a call fails, or if a change delays a first token by over 2 s.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median
from threading import Event, Thread
from typing import Any

import aiohttp
import typer

from benchmarks.output import heading, row
from tests.harness import Application, RayCluster, cpu_vllm, serve_run, simulated_engine, wait_until
from tests.harness.operating import ADMIN, ADMIN_KEY

MODEL = "m"
MOST_DELAY_S = 2.0
QUIET_S = 5.0
PATIENCE_S = 600


@dataclass
class Call:
    sent_at: float = field(default_factory=time.monotonic)
    first_token_s: float | None = None
    is_whole: bool = False
    has_ended: bool = False


@contextmanager
def streams(app: Application, every_s: float, tokens: int) -> Iterator[list[Call]]:
    """Sends on a fixed schedule, so that a stall delays every call that comes during it."""
    calls: list[Call] = []
    done = Event()
    body = {"model": MODEL, "prompt": "Once upon a time", "max_tokens": tokens, "stream": True}

    async def send(session: aiohttp.ClientSession) -> None:
        calls.append(call := Call())
        with suppress(aiohttp.ClientError, TimeoutError):
            async with session.post(f"{app.url}/v1/completions", json=body) as response:
                text = await response.content.readany()
                call.first_token_s = time.monotonic() - call.sent_at
                text += await response.read()
            call.is_whole = response.ok and text.endswith(b"[DONE]\n\n") and b'"error"' not in text
        call.has_ended = True

    async def run() -> None:
        connector = aiohttp.TCPConnector(limit=0)
        async with (
            aiohttp.ClientSession(connector=connector) as session,
            asyncio.TaskGroup() as tasks,
        ):
            while not done.is_set():
                tasks.create_task(send(session))
                await asyncio.sleep(every_s)

    thread = Thread(target=lambda: asyncio.run(run()))
    thread.start()
    try:
        yield calls
    finally:
        done.set()
        thread.join()


class Operator:
    """Each method makes one change, and returns once that has taken full effect."""

    def __init__(self, app: Application, external_url: str | None = None) -> None:
        self._app = app
        self._external_url = external_url

    def add(self) -> None:
        self._app.post("/ewsjf/engines", json={"url": self._external_url}, headers=ADMIN)
        self._until(lambda status: len(status["engines"]) == 3)

    def remove(self) -> None:
        query = {"url": self._external_url}
        self._app.request("DELETE", "/ewsjf/engines", params=query, headers=ADMIN)
        self._until(lambda status: len(status["engines"]) == 2)

    def roll(self) -> None:
        self._app.set_user_config({"engine": {"vllm_args": {"max-num-seqs": 24}}})
        self._until(lambda status: _sequence_limits(status) == [24, 24])

    def roll_wrongly(self) -> None:
        # The simulated server ignores flags that it does not know, so its Python is broken instead.
        wrong: dict[str, Any] = {"env": {"PYTHONHOME": "/nowhere"}}
        if self._app.status()["backend"] == "vllm":
            wrong = {"vllm_args": {"no-such-flag": 1}}
        self._app.set_user_config({"engine": wrong})
        self._until(lambda status: (status["rollout"] or {}).get("state") == "rolled_back")
        self._until(lambda status: _sequence_limits(status) == [24, 24])

    def upgrade(self) -> None:
        self.replace_everything(args={"limits": {"max_wait": 500}}, deployments=[])

    def replace_everything(self, **changes: Any) -> None:
        app, before = self._app, self._app.engine_ids()
        app.ray.deploy(app, **changes)
        app.wait_until_ready(PATIENCE_S)
        self._until(lambda _: len(app.engine_ids() - before) == 2)
        wait_until(lambda: not app.replicas("Router", "STOPPING"), PATIENCE_S, every=1)

    def _until(self, holds: Callable[[dict[str, Any]], bool]) -> None:
        wait_until(lambda: holds(self._app.status()), PATIENCE_S, every=0.5)


def _sequence_limits(status: dict[str, Any]) -> list[int]:
    return [engine["max_num_seqs"] for engine in status["engines"] if not engine["draining"]]


def _once_ended(calls: list[Call]) -> list[Call]:
    wait_until(lambda: all(call.has_ended for call in calls), PATIENCE_S)
    return calls


def measure(app: Application, changes: dict[str, Callable[[], None]], **load: Any) -> bool:
    """Prints a row for each change. Returns whether callers noticed none."""
    columns = ("change", "took (s)", "calls", "failed", "median first token (s)", "slowest (s)")
    heading("Changes under load", *columns)
    slowest = {}
    with streams(app, **load) as calls:
        # The first calls wait for the tokenizer and warm the engines up.
        time.sleep(QUIET_S)
        for name, change in {"none": lambda: time.sleep(QUIET_S), **changes}.items():
            began_at, first = time.monotonic(), len(calls)
            change()
            took = f"{time.monotonic() - began_at:.0f}"
            time.sleep(1)
            during = _once_ended(calls[first:])
            delays = [call.first_token_s for call in during if call.first_token_s is not None]
            slowest[name] = max(delays)
            failed = sum(not call.is_whole for call in during)
            row(name, took, len(during), failed, f"{median(delays):.2f}", f"{max(delays):.2f}")
    is_prompt = max(slowest.values()) <= slowest["none"] + MOST_DELAY_S
    return is_prompt and all(call.is_whole for call in calls)


def with_simulated_engines() -> bool:
    engine = {"replicas": 2, "vllm_args": {"served-model-name": MODEL}}
    with (
        simulated_engine("--served-model-name", MODEL) as external,
        serve_run({"engine": engine}, env={"EWSJF_ADMIN_KEY": ADMIN_KEY}) as app,
    ):
        operator = Operator(app, external.url)
        changes = {
            "add an engine": operator.add,
            "remove it": operator.remove,
            "roll a flag out": operator.roll,
            "roll a wrong setting out, and back": operator.roll_wrongly,
            "upgrade the application": operator.upgrade,
        }
        return measure(app, changes, every_s=0.1, tokens=50)


def with_real_vllm() -> bool:
    if not (engine := cpu_vllm()):
        raise typer.BadParameter("run scripts/setup-cpu-vllm first")
    engine |= {"replicas": 2, "env": {"VLLM_CPU_KVCACHE_SPACE": "1"}}
    engine["vllm_args"] = {"served-model-name": MODEL, "max-model-len": 1024}
    with serve_run({"engine": engine}, wait=False) as app:
        app.wait_until_ready(PATIENCE_S)
        operator = Operator(app)
        changes = {
            "roll a flag out": operator.roll,
            "roll a wrong flag out, and back": operator.roll_wrongly,
        }
        return measure(app, changes, every_s=2.0, tokens=6)


def from_earlier_code(checkout: Path) -> bool:
    args = {"engine": {"replicas": 2, "vllm_args": {"served-model-name": MODEL}}}
    ours = {"env_vars": {"PYTHONPATH": str(Path(__file__).parents[1])}}
    with (
        RayCluster() as cluster,
        cluster.serve(args, env={"PYTHONPATH": str(checkout.resolve())}) as app,
    ):
        upgrade = partial(Operator(app).replace_everything, runtime_env=ours)
        return measure(app, {"upgrade the code": upgrade}, every_s=0.1, tokens=50)


def main(real_vllm: bool = False, upgrade_from: Path | None = None) -> None:
    if upgrade_from:
        is_unnoticed = from_earlier_code(upgrade_from)
    else:
        is_unnoticed = with_real_vllm() if real_vllm else with_simulated_engines()
    raise typer.Exit(0 if is_unnoticed else 1)


if __name__ == "__main__":
    typer.run(main)
