"""One caller's connection, over plain ASGI: a framework's response classes cost too much for
each token, and its middleware hides hang-ups."""

import asyncio
import json
from collections.abc import Callable
from urllib.parse import parse_qsl

from starlette.types import Message, Receive, Scope, Send

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.errors import Headers, error_body, error_event, error_headers
from ewsjf_ray.router.http.interrupt import Interrupt

WRITE_BYTES = 256 * 1024


class Client:
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.method: str = scope["method"]
        self.root: str = scope.get("root_path", "").rstrip("/")
        self.path: str = scope["path"].removeprefix(self.root) or "/"
        self.query: bytes = scope.get("query_string", b"")
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.started = False
        self.stalled_for: float | None = None
        """None unless we are waiting for the caller. The Router's tick adds the seconds."""
        self.interrupt = Interrupt()
        self._watcher: asyncio.Task[None] | None = None
        self._receive = receive
        self._send = send

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1").strip()

    def parameter(self, name: str) -> str | None:
        return dict(parse_qsl(self.query.decode("latin-1"))).get(name)

    async def read_body(self, limit: int, on_growth: Callable[[int], None] | None = None) -> bytes:
        """From its return on, a hang-up throws the interrupt."""
        declared = self.header(b"content-length")
        expected = int(declared) if declared.isdecimal() and len(declared) < 20 else 0
        chunks, size = [], 0
        while max(size, expected) <= limit:
            self.stalled_for = 0.0
            message = await self._next_message()
            self.stalled_for = None
            if message["type"] == "http.disconnect":
                raise _hung_up()
            chunks.append(message.get("body", b""))
            size += len(chunks[-1])
            if size <= limit and not message.get("more_body"):
                self._watcher = asyncio.create_task(self._watch())
                return b"".join(chunks)
            if on_growth and size <= limit:
                on_growth(size)
        raise RequestError(Outcome.BODY_TOO_LARGE, f"The body is over the limit of {limit} bytes.")

    def stop_watching(self) -> None:
        if self._watcher:
            self._watcher.cancel()
            self._watcher = None  # Its traceback leads back here.

    async def start(self, status: int, headers: Headers) -> None:
        self.started = True
        await self._send({"type": "http.response.start", "status": status, "headers": headers})

    async def write(self, data: bytes, more: bool = True) -> None:
        """Waits while the caller's socket is full."""
        self.stalled_for = 0.0
        await self._send({"type": "http.response.body", "body": data, "more_body": more})
        self.stalled_for = None

    async def reply(self, status: int, headers: Headers, body: bytes) -> None:
        await self.start(status, [*headers, (b"content-length", b"%d" % len(body))])
        for at in range(0, len(body) or 1, WRITE_BYTES):
            await self.write(body[at : at + WRITE_BYTES], more=at + WRITE_BYTES < len(body))

    async def reply_json(self, content: object) -> None:
        passed = [(b"content-type", b"application/json"), (b"cache-control", b"no-store")]
        await self.reply(200, passed, json.dumps(content).encode())

    async def refuse(self, error: RequestError, headers: Headers | None = None) -> None:
        unread = self.started and error.outcome is Outcome.CLIENT_TOO_SLOW
        if unread or error.outcome is Outcome.CLIENT_LEFT:
            return
        if self.started:
            await self.write(error_event(error, self.path), more=False)
        else:
            headers = error_headers(error) + (headers or [])
            await self.reply(error.outcome.status, headers, error_body(error, self.path))

    async def _next_message(self) -> Message:
        try:
            return await self._receive()
        except Exception:
            # Serve's Python proxy is asked through a Ray call, which fails once the client is gone.
            return {"type": "http.disconnect"}

    async def _watch(self) -> None:
        while (await self._next_message())["type"] != "http.disconnect":
            pass
        self.interrupt.throw(_hung_up())


def _hung_up() -> RequestError:
    return RequestError(Outcome.CLIENT_LEFT, "The client hung up.")
