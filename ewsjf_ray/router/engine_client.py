"""A Router's HTTP connections to the engines."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import lru_cache

import aiohttp
from yarl import URL

from ewsjf_ray.router.http.interrupt import Interrupt
from ewsjf_ray.router.link.directory import Directory

CONNECT_S = 5


class EngineLost(Exception):
    """The connection failed or broke, or the engine left the pool."""


class EngineClient:
    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self._calls: dict[Interrupt, str] = {}
        self._session = aiohttp.ClientSession(
            # uvicorn closes an idle connection after 5 s, and one reused just then would break.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=3),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_S),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept-Encoding", "Content-Type"),
        )

    def break_off_calls_to_the_departed(self) -> None:
        for call, url in self._calls.items():
            if url not in self.directory.engines:
                call.throw(EngineLost())

    @asynccontextmanager
    async def call(
        self, url: str, method: str, target: str, body: bytes | None, headers: Mapping[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """`target` is a path and a query, already quoted.

        Leaving early closes the connection, which is what stops the engine's work.
        """
        if (engine := self.directory.engines.get(url)) is None:
            raise EngineLost
        self._calls[call := Interrupt()] = url
        try:
            async with (
                call,
                self._session.request(
                    method,
                    _address(url, target),
                    data=body,
                    headers={**headers, **engine.headers},
                    allow_redirects=False,
                ) as response,
            ):
                yield response
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, TimeoutError) as error:
            raise EngineLost from error
        finally:
            del self._calls[call]

    async def close(self) -> None:
        await self._session.close()


@lru_cache(maxsize=1024)
def _address(url: str, target: str) -> URL:
    """As it is: a `..` in a caller's part must not lead to another route."""
    return URL(str(URL(url)).rstrip("/") + target, encoded=True)
