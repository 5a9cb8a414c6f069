"""An engine's server as a child process, without Ray."""

import asyncio
import sys
from contextlib import ExitStack, asynccontextmanager

import aiohttp
import psutil
import pytest

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.ports import claim_port
from ewsjf_ray.engines.supervisor import Supervisor
from tests.harness import Process, free_port, loopback_env, wait_until

pytestmark = pytest.mark.anyio


@asynccontextmanager
async def supervised(client_key_names=(), **settings):
    supervisor = Supervisor(EngineSettings(**settings), client_key_names)
    replica = await supervisor.start("engine", "127.0.0.1")
    try:
        yield replica
    finally:
        await supervisor.drain_and_stop()


def python(code):
    return {"backend": "vllm", "command": [sys.executable, "-c", code]}


def servers():
    return [child for child in psutil.Process().children() if "--host" in child.cmdline()]


async def status(method, url, **options):
    async with aiohttp.request(method, url, **options) as response:
        return response.status


async def test_only_the_metrics_are_open_and_no_key_reaches_the_server(monkeypatch):
    for name in ("EWSJF_API_KEY", "EWSJF_ADMIN_KEY", "TEAM_KEY", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, "not for the engine")
    monkeypatch.setenv("HF_TOKEN", "for the engine")
    async with supervised(["TEAM_KEY"], backend="simulated", env={"A": "b"}) as replica:
        url, headers = replica.engine.url, replica.engine.headers
        (server,) = servers()
        assert "not for the engine" not in server.environ().values()
        assert (server.environ()["HF_TOKEN"], server.environ()["A"]) == ("for the engine", "b")
        assert not any(key in f"{server.cmdline()} {replica}" for key in headers.values())

        assert await status("GET", f"{url}/metrics") == 401
        assert await status("GET", f"{url}/metrics", headers=headers) == 200
        assert await status("GET", f"{replica.control_url}/metrics") == 200
        assert await status("POST", f"{replica.control_url}/heartbeat", json={}) == 401
    assert not servers()


async def test_a_failed_start_gives_the_cause_from_far_above_the_end():
    code = "print('(Worker) ValueError: no KV cache fits'); print('noise\\n' * 100); exit(3)"
    with pytest.raises(RuntimeError, match=r"start\. ValueError: no KV cache fits\n.*status was 3"):
        await Supervisor(EngineSettings(**python(code))).start("engine", "127.0.0.1")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backend": "vllm", "command": ["no-such-vllm"]}, r"pip install '\.\[vllm\]'"),
        (python("import time; time.sleep(600)") | {"startup_timeout": 0.5}, "startup_timeout"),
        (
            python(
                "import sys, http.server as h\n"
                "class Open(h.BaseHTTPRequestHandler):\n"
                "    def do_GET(self): self.send_response(200); self.end_headers()\n"
                "port = int(sys.argv[sys.argv.index('--port') + 1])\n"
                "h.HTTPServer(('127.0.0.1', port), Open).serve_forever()"
            ),
            "without its key",
        ),
    ],
    ids=["not installed", "never ready", "unguarded"],
)
async def test_a_server_that_cannot_be_used_is_ended_with_the_reason(settings, message):
    with pytest.raises((RuntimeError, OSError), match=message):
        await Supervisor(EngineSettings(**settings)).start("engine", "127.0.0.1")
    assert not servers()


async def test_a_start_that_is_cancelled_leaves_no_process():
    supervisor = Supervisor(EngineSettings(**python("import time; time.sleep(600)")))
    starting = asyncio.create_task(supervisor.start("engine", "127.0.0.1"))
    while not servers():
        await asyncio.sleep(0.05)
    starting.cancel()
    await asyncio.wait([starting])
    assert not servers()


def test_a_parent_killed_outright_takes_even_its_grandchildren_along(tmp_path):
    code = (
        "import os, time; from ewsjf_ray.engines.child import Child\n"
        "child = Child(['sh', '-c', 'trap \"\" TERM; sleep 600 & sleep 600'], os.environ)\n"
        "time.sleep(600)"
    )
    with Process([sys.executable, "-c", code], loopback_env(tmp_path), tmp_path / "log") as parent:
        wait_until(lambda: [p.name() for p in parent.family()].count("sleep") == 2)
        parent.popen.kill()
        wait_until(lambda: not parent.family())


def test_a_port_is_kept_from_others_before_its_server_binds_it():
    first = free_port()
    with ExitStack() as held:
        assert len({claim_port("127.0.0.1", first, held) for _ in range(4)}) == 4
    with ExitStack() as held:
        assert claim_port("127.0.0.1", first, held) == first
