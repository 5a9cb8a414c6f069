"""A stand-in for vLLM whose faults a test sets, and an application in front of some."""

import asyncio
import json
import socket
import threading
from contextlib import ExitStack, contextmanager

from aiohttp import web

from tests.harness import free_port, wait_until
from tests.harness.in_process import in_process

ADMIN = {"Authorization": "Bearer admin"}
TOKEN_S = 0.02


class FaultyServer:
    """Each attribute may be changed while it runs."""

    def __init__(self, **faults):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.model, self.weights, self.context = "m", "/weights/one", 4096
        self.health = 200
        self.status = 200
        """Of each new generation call."""
        self.has_metrics, self.ranks, self.asleep = True, 1, False
        self.tls = None
        """An SSLContext, which must be given before it starts."""
        self.frozen = False
        """No call makes progress."""
        self.swallows = 0
        """This many streams get their 200, and are then forgotten."""
        self.adapters = {}
        self.refuses_adapters = False
        self.slow_adapters = set()
        self.calls = []
        """The headers of each generation call but the canaries."""
        self.canaries = self.running = self.tokens = 0
        vars(self).update(faults)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def start(self):
        async def start():
            server = web.Server(self._handle, handler_cancellation=True)
            self._runner = web.ServerRunner(server, shutdown_timeout=0.01)
            await self._runner.setup()
            await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self.tls).start()

        asyncio.run_coroutine_threadsafe(start(), self._loop).result()

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()

    async def _handle(self, request):
        if request.path == "/health":
            return web.Response(status=self.health)
        if request.path == "/metrics" and self.has_metrics:
            return web.Response(text=self._metrics())
        if request.path == "/v1/models":
            base = {"id": self.model, "root": self.weights, "max_model_len": self.context}
            loras = [{"id": n, "root": p, "parent": self.model} for n, p in self.adapters.items()]
            return web.json_response({"data": [base, *loras]})
        if request.method != "POST":
            return web.Response(status=404)
        body = await request.json()
        if "lora" in request.path:
            return await self._change_adapter(body, loads="unload" not in request.path)
        if body.get("model") not in (self.model, *self.adapters):
            return web.json_response({"error": {"message": "No such model."}}, status=404)
        if request.path == "/tokenize":
            return web.json_response({"count": 1, "tokens": [1]})
        return await self._generate(request, body)

    def _metrics(self):
        values = {
            "kv_cache_usage_perc": 0,
            "num_requests_waiting": 0,
            "num_requests_running": max(self.running, 0),
            "generation_tokens_total": self.tokens,
        }
        lines = [f'vllm:engine_sleep_state{{sleep_state="awake"}} {int(not self.asleep)}']
        for rank in range(self.ranks):
            lines += [f'vllm:{name}{{engine="{rank}"}} {value}' for name, value in values.items()]
            lines += [f'vllm:cache_config_info{{engine="{rank}",kv_cache_size_tokens="50000"}} 1']
        return "\n".join(lines)

    async def _change_adapter(self, body, *, loads):
        name = body["lora_name"]
        while loads and name in self.slow_adapters:
            await asyncio.sleep(0.01)
        if not loads:
            return web.Response(status=200 if self.adapters.pop(name, None) else 404)
        if self.refuses_adapters or (name in self.adapters and not body.get("load_inplace")):
            return web.Response(status=400)
        self.adapters[name] = body["lora_path"]
        return web.Response()

    async def _generate(self, request, body):
        is_canary = "messages" in body
        self.canaries += is_canary
        if not is_canary:
            self.calls.append(request.headers)
        if self.status != 200:
            return web.json_response({"error": {"message": "Not now."}}, status=self.status)
        stream = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        if body.get("stream"):
            await stream.prepare(request)
            if self.swallows:
                self.swallows -= 1
                await asyncio.Event().wait()
        self.running += 1
        try:
            for _ in range(body["max_tokens"]):
                await asyncio.sleep(TOKEN_S)
                while self.frozen or self.asleep:
                    await asyncio.sleep(0.01)
                self.tokens += 1
                if body.get("stream"):
                    event = {"choices": [{"index": 0, "text": "x"}]}
                    await stream.write(f"data: {json.dumps(event)}\n\n".encode())
        finally:
            self.running -= 1
        if not body.get("stream"):
            return web.json_response({"choices": [{"index": 0, "text": "x"}]})
        await stream.write_eof(b"data: [DONE]\n\n")
        return stream


@contextmanager
def serving(state_dir, *faults, **engine):
    """Yields an application, and then one server for each mapping of faults."""
    with ExitStack() as stack:
        servers = [stack.enter_context(FaultyServer(**each)) for each in faults]
        engine = {"backend": "external", "urls": [server.url for server in servers]} | engine
        args = {"engine": engine, "state_dir": str(state_dir)}
        ranks = sum(server.ranks for server in servers if server.url in engine["urls"])
        yield stack.enter_context(in_process(args, engines=ranks)), *servers


def name_for(servers, monkeypatch):
    """Returns a host and port that resolve to whichever servers the list holds at the time."""
    name, look_up = "vllm.test", socket.getaddrinfo

    def resolve(host, port, *args, **options):
        if host != name:
            return look_up(host, port, *args, **options)
        if not servers:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [entry for s in servers for entry in look_up("127.0.0.1", s.port, *args, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return f"{name}:8000"


def call(app, tokens=1, *, stream=False, model="m", prompt_tokens=4):
    body = {"model": model, "prompt": [1] * prompt_tokens, "max_tokens": tokens, "stream": stream}
    return app.post("/v1/completions", json=body, stream=stream, timeout=60)


def is_whole(stream, tokens):
    return stream.text.count('"x"') == tokens and stream.text.endswith("[DONE]\n\n")


def listed(app):
    """Each engine's entry in `/ewsjf/engines`, by URL."""
    return {
        each["url"]: each for each in app.get("/ewsjf/engines", headers=ADMIN).json()["engines"]
    }


def becomes(app, server, state):
    """Returns the engine's entry once it is in that state."""

    def entry():
        found = listed(app).get(server.url)
        return found and found["state"] == state and found

    return wait_until(entry, 30, f"the state {state}", every=0.02)


def restart_manager(app):
    app.run(app.manager.stop())
    app.run(app.start_manager())
    wait_until(lambda: app.manager.routers.connected, every=0.02)
