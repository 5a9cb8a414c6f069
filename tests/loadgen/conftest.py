import asyncio
import json
import threading

import pytest
from aiohttp import web

TOKEN = {"choices": [{"text": "a", "finish_reason": None}]}
LAST_TOKEN = {"choices": [{"text": "a", "finish_reason": "length"}]}


class ScriptedServer:
    """Keeps the calls that it gets, and answers each with `await self.answer(request, body)`."""

    def __init__(self):
        self.bodies, self.headers = [], []
        self.models = {"data": [{"id": "m", "max_model_len": 1000}]}
        self.answer = self.in_full

    async def in_full(self, request, body):
        return await self.stream(request, *[TOKEN] * (body["max_tokens"] - 1), LAST_TOKEN, "[DONE]")

    async def stream(self, request, *events):
        """Each event is split mid-line. A number is a pause."""
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        await response.write(b": waiting\r\n\r\n")
        for event in events:
            if isinstance(event, float):
                await asyncio.sleep(event)
                continue
            line = f"data: {event if isinstance(event, str) else json.dumps(event)}\r\n\r\n"
            await response.write(line[:9].encode())
            await response.write(line[9:].encode())
        return response

    async def handle(self, request):
        if request.method == "GET":
            return web.json_response(self.models)
        self.bodies.append(body := await request.json())
        self.headers.append(request.headers)
        return await self.answer(request, body)


@pytest.fixture
def scripted():
    server = ScriptedServer()
    app = web.Application()
    app.router.add_get("/v1/models", server.handle)
    app.router.add_post("/v1/{route:.*}", server.handle)
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=1)
    loop = asyncio.new_event_loop()
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start())
    server.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield server
    asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
