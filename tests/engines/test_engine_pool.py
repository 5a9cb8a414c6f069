"""The pool over external engines: real HTTP servers whose faults the test sets."""

import asyncio
import errno
import os
import time
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.queue_manager.pool import engine_pool, health
from ewsjf_ray.queue_manager.pool.adapters import Adapters
from ewsjf_ray.queue_manager.pool.rotation import Rotation
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.vllm_api import probe
from tests.harness import free_port, simulated_engine

HANG_TIMEOUT = 1.0
pytestmark = pytest.mark.anyio


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(health, "POLL_S", 0.05)
    monkeypatch.setattr(engine_pool, "POLL_S", 0.05)


class Server:
    """Has only the routes that an external engine must have, until `tokens` is set."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.status = 200
        self.answering = asyncio.Event()
        self.answering.set()
        self.tokens = None
        self.counting = False
        self.calls = []

    async def start(self):
        self._runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def stop(self):
        await self._runner.cleanup()

    async def _handle(self, request):
        if request.method == "POST":
            self.calls.append(request.headers.get("Authorization"))
            await self.answering.wait()
            return web.json_response({}, status=self.status)
        if request.path == "/metrics" and self.tokens is not None:
            self.tokens += self.counting
            return web.Response(text=f"vllm:generation_tokens_total {self.tokens}")
        if request.path == "/v1/models":
            return web.json_response({"data": [{"id": "m"}]})
        return web.Response(status=200 if request.path == "/health" else 404)


class Router(Rotation):
    def __init__(self):
        super().__init__(Scheduler(Policy()), on_change=lambda: None)
        self.knows_all_leases = True
        self.events = []

    def add(self, engine):
        super().add(engine)
        self.engine = engine
        self.events.append("up")

    def drain(self, engine_id):
        super().drain(engine_id)
        self.events.append("draining")

    def remove(self, engine_id):
        super().remove(engine_id)
        self.events.append("down")

    def admit(self, *, streamed):
        self.scheduler.submit(
            Request(time.monotonic(), Sizes(10, streamed=streamed)), time.monotonic()
        )
        (lease,) = self.scheduler.dispatch(time.monotonic())
        return lease

    async def sees(self, *events):
        await until(lambda: len(self.events) >= len(events))
        assert self.events == list(events)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def routing(url, **settings):
    router = Router()
    settings = {"hang_timeout": HANG_TIMEOUT} | settings
    engines = EngineSettings(backend="external", urls=[url], **settings)
    router.pool = engine_pool.EnginePool(engines, None, router, Adapters("memory://none"))
    await router.pool.start()
    try:
        await router.sees("up")
        yield router
    finally:
        await router.pool.stop()


@pytest.fixture
async def server():
    server = Server()
    await server.start()
    yield server
    await server.stop()


@pytest.fixture
async def router(server):
    async with routing(server.url) as router:
        yield router


async def test_capacity_comes_from_the_metrics_and_the_flags():
    with simulated_engine("--no-enable-prefix-caching", kv_tokens=9000) as engine:
        async with routing(f"{engine.url}/v1/", vllm_args={"max_num_seqs": 7}) as router:
            capacity = router.engine.capacity
    assert (capacity.kv_tokens, capacity.max_num_seqs, capacity.prefix_caching) == (9000, 7, False)
    assert router.engine.url == engine.url


async def test_a_dead_engine_leaves_and_rejoins_as_a_new_life(server, router):
    first_life = router.engine.id
    await server.stop()
    await router.sees("up", "down")
    await server.start()
    await router.sees("up", "down", "up")
    assert router.engine.id != first_life


@pytest.mark.parametrize("cause", [errno.EHOSTUNREACH, None], ids=["no route", "no answer"])
async def test_an_engine_that_accepts_no_connection_leaves_long_before_a_hang_would(
    server, monkeypatch, cause
):
    async def connect(*_, **__):
        if cause:
            raise OSError(cause, os.strerror(cause))
        await asyncio.Event().wait()

    monkeypatch.setattr(probe, "TIMEOUT", aiohttp.ClientTimeout(total=5, sock_connect=0.3))
    async with routing(server.url, hang_timeout=3600) as router:
        with monkeypatch.context() as outage:
            outage.setattr("aiohappyeyeballs.start_connection", connect)
            await router.sees("up", "down")
        await router.sees("up", "down", "up")


async def test_an_engine_that_fails_fast_stays_out_until_it_works(server, router):
    server.status = 500
    router.pool.report_failure(server.url)
    await until(lambda: len(server.calls) > 6 * health.STRIKES)
    await router.sees("up", "down")
    server.status = 200
    await router.sees("up", "down", "up")


@pytest.mark.parametrize("status", [429, 503])
async def test_a_full_engine_is_healthy_and_is_sent_no_more_than_it_takes(server, status):
    server.status = status
    async with routing(server.url, vllm_args={"max-num-queued-reqs": 2}) as router:
        while len(server.calls) <= 4 * health.STRIKES and router.events == ["up"]:
            router.pool.report_failure(server.url)
            await asyncio.sleep(0.01)
        await router.sees("up")
        assert router.engine.capacity.max_num_seqs == 2


async def test_requests_that_fail_by_their_own_fault_cost_no_engine(server, monkeypatch):
    monkeypatch.setenv("EWSJF_ENGINE_KEY", "secret")
    async with routing(server.url) as router:
        while len(server.calls) <= 2 * health.STRIKES:
            router.pool.report_failure(server.url)
            await asyncio.sleep(0.01)
        await router.sees("up")
    assert set(server.calls) == {"Bearer secret"}


async def test_an_engine_that_hangs_behind_a_good_health_check_leaves(server, router):
    server.answering.clear()
    router.admit(streamed=True)
    await router.sees("up", "down")
    server.answering.set()
    await router.sees("up", "down", "up")


async def test_counters_tell_a_slow_engine_from_a_hung_one(server, router):
    server.tokens, server.counting = 0, True
    server.answering.clear()
    router.admit(streamed=False)
    await asyncio.sleep(3 * HANG_TIMEOUT)
    await router.sees("up")
    server.counting = False
    await router.sees("up", "down")


@pytest.mark.parametrize("tokens", [None, 5], ids=["no metrics", "frozen metrics"])
async def test_a_long_silent_call_is_no_hang(server, router, tokens):
    server.tokens = tokens
    router.admit(streamed=False)
    await until(lambda: len(server.calls) >= 4)
    await router.sees("up")


async def test_a_long_silent_call_keeps_its_lease_on_an_engine_with_one_slot(server, router):
    server.answering.clear()
    lease = router.admit(streamed=False)
    await router.sees("up", "draining")
    await asyncio.sleep(2 * HANG_TIMEOUT)
    assert router.scheduler.in_flight == 1

    router.scheduler.release(lease, 0.0)
    server.answering.set()
    await router.sees("up", "draining", "down", "up")
