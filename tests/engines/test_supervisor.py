"""An engine's server as a child process, without Ray."""

import asyncio
import sys
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from unittest.mock import Mock

import aiohttp
import psutil
import pytest

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.launch import server_environment
from ewsjf_ray.engines.ports import claim_port
from ewsjf_ray.engines.supervisor import Supervisor
from tests.harness import Process, cpu_vllm, free_port, loopback_env, wait_until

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
        url, headers = replica.url, replica.headers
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


async def test_vllm_gets_the_path_of_its_own_environment_and_the_users_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    env = server_environment(EngineSettings(**python("")), "key", ())
    assert env["PATH"].split(":")[0] == str(Path(sys.executable).parent)
    assert env["OMP_NUM_THREADS"] == "7"


async def test_the_one_thread_that_ray_gives_its_workers_does_not_reach_vllm(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    raylet = Mock(environ=dict, **{"name.return_value": "raylet"})
    monkeypatch.setattr(psutil.Process, "parents", lambda _: [raylet])
    assert "OMP_NUM_THREADS" not in server_environment(EngineSettings(**python("")), "key", ())


@pytest.mark.slow
async def test_an_encoder_starts_with_the_shipped_flags_and_a_kv_size_needs_no_metrics(
    caplog, tmp_path
):
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    encoder = Path(engine["model"]).with_name("encoder")
    step_flags = {"max-num-batched-tokens": 4096, "long-prefill-token-threshold": 2048}
    env = loopback_env(tmp_path) | {"VLLM_CPU_KVCACHE_SPACE": "1"}
    async with supervised(
        **engine | {"model": str(encoder), "vllm_args": step_flags, "env": env}
    ) as replica:
        call = {"json": {"input": "Hello"}, "headers": replica.headers}
        assert await status("POST", f"{replica.url}/v1/embeddings", **call) == 200
    assert "refuses our step flags" in caplog.text

    silent = {"disable-log-stats": True, "num-gpu-blocks-override": 80, "block-size": 128}
    async with supervised(**engine | {"vllm_args": silent, "env": env}) as replica:
        assert replica.capacity.kv_tokens == pytest.approx(80 * 128, rel=0.02)
