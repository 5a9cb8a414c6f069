"""A Router's calls to the engines that the queue manager lists."""

import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

from ewsjf_ray.router.http.upstream import EngineLost, Response, Upstream
from ewsjf_ray.router.link.directory import Directory

AT_ONCE_S = 0.05


class EngineClient:
    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self._upstreams: dict[str, Upstream] = {}

    def follow_directory(self) -> None:
        """Breaks off the calls to engines that have left, as a hung one never ends them."""
        engines = self.directory.engines
        for url in self._upstreams.keys() - engines.keys():
            self._upstreams.pop(url).close()
        for url in engines.keys() - self._upstreams.keys():
            self._upstreams[url] = Upstream(url, host=engines[url].headers.get("host"))

    @asynccontextmanager
    async def call(
        self,
        url: str,
        method: str,
        target: str,
        body: bytes,
        headers: Mapping[str, str],
        *,
        on_connected: Callable[[Response], None] | None = None,
        runs_the_model: bool = False,
    ) -> AsyncIterator[Response]:
        """Yields once the status and the headers are there.

        `target` is a path and a query, already quoted. It is sent as it is. `on_connected` gets the
        connection before anything is sent, so that its caller can close it at any time.

        A call is sent again if the engine resets a connection that had been idle. One that
        `runs_the_model` is not, unless that happens at once: it may be what broke the engine.
        """
        if (upstream := self._upstreams.get(url)) is None:
            raise EngineLost
        head = upstream.head(
            method, target, {**headers, **self.directory.engines[url].headers}, len(body)
        )
        may_reuse = True
        while True:
            response = await upstream.take(may_reuse=may_reuse)
            try:
                if self._upstreams.get(url) is not upstream:
                    raise EngineLost
                if on_connected:
                    on_connected(response)
                sent_at = time.monotonic()
                try:
                    await response.send(head, body)
                except EngineLost:
                    may_have_run = runs_the_model and time.monotonic() - sent_at > AT_ONCE_S
                    if may_have_run or not response.went_stale:
                        raise
                    may_reuse = False
                    continue
                yield response
                return
            finally:
                upstream.give_back(response)

    def close(self) -> None:
        for upstream in self._upstreams.values():
            upstream.close()
