"""A Router's calls to the engines that the queue manager lists."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from ewsjf_ray.router.http.upstream import EngineLost, Response, Upstream
from ewsjf_ray.router.link.directory import Directory


class EngineClient:
    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self._upstreams: dict[str, Upstream] = {}

    def follow_directory(self) -> None:
        """Breaks off the calls to engines that have left: a hung one never will."""
        for url in self._upstreams.keys() - self.directory.engines.keys():
            self._upstreams.pop(url).close()
        for url in self.directory.engines.keys() - self._upstreams.keys():
            self._upstreams[url] = Upstream(url)

    @asynccontextmanager
    async def call(
        self, url: str, method: str, target: str, body: bytes, headers: Mapping[str, str]
    ) -> AsyncIterator[Response]:
        """`target` is a path and a query, already quoted. It is sent as it is."""
        if (upstream := self._upstreams.get(url)) is None:
            raise EngineLost
        sent = {**headers, **self.directory.engines[url].headers}
        response = await upstream.take()
        try:
            if self._upstreams.get(url) is not upstream or response.is_closed:
                raise EngineLost
            await response.send(upstream.head(method, target, sent, len(body)), body)
            yield response
        finally:
            upstream.give_back(response)

    def close(self) -> None:
        for upstream in self._upstreams.values():
            upstream.close()
