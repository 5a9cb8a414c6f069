"""Engines that do what a request's `script` field tells them, and remember what they got."""

import asyncio
import json
import threading
from dataclasses import dataclass

from aiohttp import web

from tests.harness import free_port

MODEL = "scripted"
CONTEXT = 8192
PROMPT_TOKENS = 11
FROZEN_METRICS = "vllm:kv_cache_usage_perc 0.0\nvllm:num_requests_waiting 0\n"


@dataclass
class Script:
    name: str = ""
    tokens: int = 3
    """Events. The usage reports twice as many tokens, so that counting events is found out."""
    hold_at: int | None = None
    """Stop before this token until the name is released."""
    die_at: int | None = None
    status: int = 200
    faults: int = 1000
    """How many attempts `die_at` and `status` apply to."""
    seconds: float = 0
    text: str = "ü "
    dribble: bool = False


@dataclass
class Call:
    engine: int
    name: str
    headers: dict
    body: bytes
    open: bool = True
    written: int = 0


def token_event(text="ü "):
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": None}
    return b"data: %b\n\n" % json.dumps({"choices": [choice]}, ensure_ascii=False).encode()


def usage(tokens):
    return {"prompt_tokens": PROMPT_TOKENS, "completion_tokens": 2 * tokens}


def usage_event(tokens):
    return b"data: %b\n\n" % json.dumps({"choices": [], "usage": usage(tokens)}).encode()


DONE = b"data: [DONE]\n\n"


class ScriptedEngines:
    """Two servers on one thread. The first has frozen metrics, and the second has none."""

    def __init__(self):
        self.calls = []
        self.released = set()
        self.most_open = [0, 0]
        self.healthy = True
        self._ports = [free_port(), free_port()]
        self.urls = [f"http://127.0.0.1:{port}" for port in self._ports]
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self._runner = self._run(self._start())
        return self

    def __exit__(self, *_):
        self._run(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def named(self, name):
        return [call for call in self.calls if call.name == name]

    def open_calls(self):
        return [call for call in self.calls if call.open]

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self):
        app = web.Application(client_max_size=0)
        app.add_routes([web.get("/{path:.*}", self._get), web.post("/{path:.*}", self._post)])
        runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
        await runner.setup()
        for port in self._ports:
            await web.TCPSite(runner, "127.0.0.1", port).start()
        return runner

    async def _get(self, request):
        if request.path == "/v1/models":
            return web.json_response({"data": [{"id": MODEL, "max_model_len": CONTEXT}]})
        if request.path == "/metrics" and request.url.port == self._ports[0]:
            return web.Response(text=FROZEN_METRICS)
        return web.Response(status={"/health": 200 if self.healthy else 503}.get(request.path, 404))

    async def _post(self, request):
        raw = await request.read()
        body = json.loads(raw)
        script = Script(**body.get("script", {}))
        engine = self._ports.index(request.url.port)
        call = Call(engine, script.name, {k.lower(): v for k, v in request.headers.items()}, raw)
        if len(self.named(script.name)) >= script.faults:
            script.die_at, script.status = None, 200
        self.calls.append(call)
        running = sum(bool(other.name) for other in self.open_calls() if other.engine == engine)
        self.most_open[engine] = max(self.most_open[engine], running)
        try:
            return await self._answer(request, body, script, call)
        finally:
            call.open = False

    async def _answer(self, request, body, script, call):
        if script.status != 200:
            error = {"message": "The engine's own words.", "code": script.status}
            return web.json_response({"error": error}, status=script.status)
        stream = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        streamed = body.get("stream") in (True, "true")

        async def write(event):
            size = 7 if script.dribble else len(event)
            for at in range(0, len(event) * streamed, size):
                await stream.write(event[at : at + size])
                await asyncio.sleep(0.001 * script.dribble)
            call.written += len(event)

        if streamed:
            await stream.prepare(request)
        await asyncio.sleep(script.seconds)
        for token in range(script.tokens):
            while token == script.hold_at and script.name not in self.released:
                await asyncio.sleep(0.01)
            if token == script.die_at:
                await asyncio.sleep(0.1)
                request.transport.abort()
                return stream
            await write(token_event(script.text))
        if not streamed:
            return web.json_response({"choices": [], "usage": usage(script.tokens)})
        if (body.get("stream_options") or {}).get("include_usage"):
            await write(usage_event(script.tokens))
        await write(DONE)
        return stream
