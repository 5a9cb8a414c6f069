"""Engines that fail on cue: proxies in front of one real or simulated server.

A call's `X-Session-ID` header is its cue. `die 3 5` has its first stream break after three events,
and the next after five of its own. The word says how:

    die     the connection breaks
    error   an error event, as from a vLLM whose core has died
    abort   the last event of a vLLM that is shutting down
    hang    nothing more comes

`429 0 0` and `503 0` have so many calls refused with that status.
"""

import asyncio
import json
import threading
from collections import Counter
from typing import NamedTuple

import aiohttp
from aiohttp import web

from tests.harness import free_port

_ERROR = {"message": "EngineCore encountered an issue.", "type": "internal_error", "code": 500}
_ABORTED = {"index": 0, "delta": {}, "finish_reason": "abort", "token_ids": []}
_ABORTED_MESSAGE = {
    "type": "message_delta",
    "delta": {"stop_reason": None},
    "usage": {"output_tokens": 3},
}


def _event(fields):
    name = f"event: {fields['type']}\n" if "type" in fields else ""
    return f"{name}data: {json.dumps(fields, separators=(',', ':'))}\n\n".encode()


class Received(NamedTuple):
    headers: dict
    body: bytes


class UnreliableEngines:
    def __init__(self, server_url, headers=None, count=2):
        self.calls = Counter()
        """By cue: the streams, and the calls that were refused."""
        self.received = []
        """Every call that came with a cue."""
        self._server_url, self._headers = server_url, headers or {}
        self._ports = [free_port() for _ in range(count)]
        self.urls = [f"http://127.0.0.1:{port}" for port in self._ports]
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self._run(self._start())
        return self

    def __exit__(self, *_):
        self._run(self._runner.cleanup())
        self._run(self._session.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self):
        self._session = aiohttp.ClientSession(self._server_url, headers=self._headers)
        app = web.Application(client_max_size=0)
        app.router.add_route("*", "/{path:.*}", self._forward)
        self._runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
        await self._runner.setup()
        for port in self._ports:
            await web.TCPSite(self._runner, "127.0.0.1", port).start()

    def _next_fault(self, cue):
        """How this call fails, and after how many events."""
        how, *cuts = cue.partition("#")[0].split() or [None]
        self.calls[cue] += 1
        is_due = self.calls[cue] <= len(cuts)
        return (how, int(cuts[self.calls[cue] - 1])) if is_due else (None, None)

    async def _forward(self, request):
        body, cue = await request.read(), request.headers.get("x-session-id", "")
        is_streamed = bool(body) and json.loads(body).get("stream")
        how, cut = self._next_fault(cue) if is_streamed or cue[:1].isdigit() else (None, None)
        if cue:
            self.received.append(Received(request.headers, body))
        if how and how.isdigit():
            return web.json_response({"error": {"message": "Full."}}, status=int(how))
        sent = {"content-type": "application/json"}
        async with self._session.request(
            request.method, request.path, data=body, headers=sent
        ) as answer:
            if answer.content_type != "text/event-stream":
                passed = {"content-type": answer.content_type}
                return web.Response(body=await answer.read(), status=answer.status, headers=passed)
            stream = web.StreamResponse(headers={"content-type": "text/event-stream"})
            await stream.prepare(request)
            events = 0
            while events != cut and (event := await answer.content.readuntil(b"\n\n")):
                await stream.write(event)
                events += 1
        if events == cut:
            await self._fail(how, request, stream)
        return stream

    async def _fail(self, how, request, stream):
        is_messages = request.path == "/v1/messages"
        if how == "die":
            await stream.write(b'data: {"half of an eve')
            request.transport.close()
        elif how == "error":
            await stream.write(_event({"type": "error"} | {"error": _ERROR}))
        elif how == "abort":
            await stream.write(_event(_ABORTED_MESSAGE if is_messages else {"choices": [_ABORTED]}))
        else:
            await asyncio.Future()
