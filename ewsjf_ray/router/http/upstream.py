"""HTTP/1.1 to an engine, on llhttp's parser.

aiohttp's client, which every other call uses, took over a third of a Router's time for a request.
"""

import asyncio
import ssl
from base64 import b64encode
from collections import deque
from collections.abc import Mapping
from functools import cache
from typing import cast

import httptools
from yarl import URL

from ewsjf_ray.router.http.errors import Headers

CONNECT_S = 5
IDLE_S = 3
"""uvicorn closes an idle connection after 5 s, and one reused just then would break."""
UNREAD_BYTES = 256 * 1024
"""With this much unread, the engine is held back."""


class EngineLost(Exception):
    """The connection failed or broke, or the engine left the pool."""


class Response(asyncio.Protocol):
    """One connection, and the reply that it is carrying."""

    status: int
    headers: Headers
    """Their names are in lower case."""

    def __init__(self) -> None:
        self.idle_since = 0.0
        self.is_closed = False
        self.went_stale = False
        """The engine closed it, after an earlier reply and before a byte of this one."""
        self._is_between_replies = False
        self._loop = asyncio.get_running_loop()
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._waiter: asyncio.Future[None] | None = None
        self._chunks: list[bytes] = []
        self._unread = 0
        self._is_complete, self._keeps_alive = True, False

    async def send(self, head: bytes, body: bytes) -> None:
        """Returns once the status and the headers are there."""
        if self.is_closed:
            raise EngineLost
        self.status, self.headers, self._is_complete = 0, [], False
        for data in (head + body,) if len(body) <= UNREAD_BYTES else (head, body):
            self._transport.write(data)
        while not self.status:
            await self._more()

    async def read_any(self) -> bytes:
        """Empty at the end."""
        while not (self._chunks or self._is_complete):
            await self._more()
        data = b"".join(self._chunks)
        self._chunks.clear()
        if self._unread > UNREAD_BYTES and not self.is_closed:
            self._transport.resume_reading()
        self._unread = 0
        return data

    async def read(self) -> bytes:
        parts = []
        while not self.at_end:
            parts.append(await self.read_any())
        return b"".join(parts)

    @property
    def at_end(self) -> bool:
        return self._is_complete and not self._chunks

    @property
    def is_reusable(self) -> bool:
        is_open = self._keeps_alive and not self.is_closed
        return is_open and self.at_end and not self._transport.get_write_buffer_size()

    def header(self, name: bytes) -> bytes:
        return next((value for each, value in self.headers if each == name), b"")

    def close(self) -> None:
        # The parser refers back to us, and would keep us until a collection.
        self.is_closed, self._parser = True, None
        self._transport.abort()
        self._wake()

    def _more(self) -> asyncio.Future[None]:
        if self.is_closed:
            raise EngineLost
        self._waiter = self._loop.create_future()
        return self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # From the event loop

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._parser is None:
            return
        self._is_between_replies = False
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            return self.close()
        if self._unread > UNREAD_BYTES:
            self._transport.pause_reading()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.went_stale = self._is_between_replies and not self.is_closed
        if not (self.is_closed or self._is_complete or exc) and self.status:
            # Without a length or chunks, a body ends with its connection.
            is_chunked = b"chunked" in self.header(b"transfer-encoding").lower()
            self._is_complete = not (is_chunked or self.header(b"content-length"))
        self.close()

    # From the parser

    def on_message_begin(self) -> None:
        if self._is_complete:
            raise ValueError("a reply that nothing asked for")

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        assert self._parser
        if (status := self._parser.get_status_code()) >= 200:
            self.status, self._keeps_alive = status, self._parser.should_keep_alive()
        else:
            self.headers.clear()

    def on_body(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._unread += len(chunk)

    def on_message_complete(self) -> None:
        self._is_complete = self._is_between_replies = bool(self.status)


class Upstream:
    """The connections to one engine."""

    def __init__(self, url: str, host: str | None = None) -> None:
        """`host` is the name that the URL's address was found under, and that TLS must check."""
        self._tls_name = URL(f"//{host}").raw_host if host else None
        self.busy: set[Response] = set()
        self._url = parts = URL(url)
        self._prefix = parts.raw_path.rstrip("/")
        self._always = {"host": parts.host_port_subcomponent or ""}
        if parts.user or parts.password:
            secret = b64encode(f"{parts.user or ''}:{parts.password or ''}".encode()).decode()
            self._always["Authorization"] = f"Basic {secret}"
        self._idle: deque[Response] = deque()

    def head(self, method: str, target: str, headers: Mapping[str, str], length: int) -> bytes:
        """No part may hold a line break."""
        fields = "".join(
            f"{name}: {value}\r\n" for name, value in {**self._always, **headers}.items()
        )
        sized = "" if method == "GET" and not length else f"content-length: {length}\r\n"
        return f"{method} {self._prefix}{target} HTTP/1.1\r\n{fields}{sized}\r\n".encode()

    async def take(self, *, may_reuse: bool = True) -> Response:
        """Whatever happens next, call `give_back`."""
        loop = asyncio.get_running_loop()
        self.close_idle(loop.time() - IDLE_S)
        while self._idle and may_reuse:
            if not (connection := self._idle.pop()).is_closed:
                break
        else:
            url, tls = self._url, _tls() if self._url.scheme == "https" else None
            try:
                async with asyncio.timeout(CONNECT_S):
                    made = loop.create_connection(
                        Response,
                        url.raw_host or "",
                        url.port or 0,
                        ssl=tls,
                        server_hostname=self._tls_name if tls else None,
                    )
                    _, connection = await made
            except OSError as error:
                raise EngineLost from error
        self.busy.add(connection)
        return connection

    def give_back(self, connection: Response) -> None:
        """One that is not at its reply's end is closed, which is what stops the engine's work."""
        self.busy.discard(connection)
        if connection.is_reusable:
            connection.idle_since = asyncio.get_running_loop().time()
            self._idle.append(connection)
        else:
            connection.close()

    def close_idle(self, before: float) -> None:
        while self._idle and self._idle[0].idle_since < before:
            self._idle.popleft().close()

    def close(self) -> None:
        for connection in (*self.busy, *self._idle):
            connection.close()


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()
