"""A queue manager and its Routers on one thread, with real sockets and no Ray."""

import asyncio
import threading
from contextlib import contextmanager

import uvicorn

from ewsjf_ray.config import load_settings
from ewsjf_ray.engines.layout import settle_all
from ewsjf_ray.queue_manager.calls import ManagerCalls
from ewsjf_ray.queue_manager.manager import Manager
from ewsjf_ray.router.api import Api
from tests.harness.application import Caller
from tests.harness.processes import HOST, free_port, wait_until


class _NewestManager:
    """As a Serve handle does, it leads to whichever manager was started last."""

    def __init__(self, app):
        self._app = app

    async def address(self):
        return await ManagerCalls(self._app.manager).address()

    async def run(self, call, /, *args, **kwargs):
        return await ManagerCalls(self._app.manager).run(call, *args, **kwargs)


class InProcess(Caller):
    """Calls go to the first Router. `urls` has them all."""

    def __init__(self, args):
        self.settings = settle_all(load_settings(args), [0], quiet=True)
        self.urls, self.routers, self.headers, self.api_key = [], [], {}, None
        self._servers = []
        self.loop = asyncio.new_event_loop()

    @property
    def url(self):
        return self.urls[0]

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(120)

    async def start_manager(self):
        manager = Manager(self.settings)
        await manager.start(HOST)
        self.manager = manager

    async def add_router(self, user_config=None):
        api, port = Api(self.settings, _NewestManager(self)), free_port()
        await api.configure(user_config or {})
        options = {"log_level": "error", "timeout_graceful_shutdown": 1}
        server = uvicorn.Server(uvicorn.Config(api, HOST, port, **options))
        self._servers.append((server, asyncio.create_task(server.serve())))
        while not server.started:
            await asyncio.sleep(0.01)
        self.routers.append(api)
        self.urls.append(f"http://{HOST}:{port}")

    async def stop(self):
        for (server, serving), api in zip(self._servers, self.routers, strict=True):
            server.should_exit = True
            await serving
            await api.stop()
        await self.manager.stop()


@contextmanager
def in_process(args, *, routers=1, engines=0):
    """Waits for that many external engines to be in rotation."""
    app = InProcess({"tuning": {"every": None}} | args)
    thread = threading.Thread(target=app.loop.run_forever, daemon=True)
    thread.start()
    try:
        app.run(app.start_manager())
        for _ in range(routers):
            app.run(app.add_router())
        wait_until(lambda: all(len(api.directory.ready) >= engines for api in app.routers))
        yield app
    finally:
        app.run(app.stop())
        app.loop.call_soon_threadsafe(app.loop.stop)
        thread.join()
