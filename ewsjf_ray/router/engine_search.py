"""What only the engines know. Asking them needs no state, so it holds through any restart."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http.upstream import EngineLost
from ewsjf_ray.sizing.bodies import loads

TIMEOUT_S = 10.0
FOLLOW_EVERY_S = 0.5
_UNDER_WAY = ("queued", "in_progress")


class Stored(NamedTuple):
    """A response of `/v1/responses`, which lives in the engine that made it."""

    url: str
    fields: dict[str, Any]

    @property
    def tokens(self) -> int:
        """With all the turns before it."""
        usage = self.fields.get("usage")
        total = usage.get("total_tokens") if isinstance(usage, dict) else None
        return total if type(total) is int and 0 <= total < 2**32 else 0


def stored_path(response_id: str) -> str:
    return f"/v1/responses/{quote(response_id[:1024], safe='', errors='replace')}"


async def get(engines: EngineClient, url: str, path: str) -> tuple[int, dict[str, Any]]:
    """The status is 0 if there is no answer."""
    with suppress(EngineLost, TimeoutError):
        async with asyncio.timeout(TIMEOUT_S), engines.call(url, "GET", path, b"", {}) as response:
            return response.status, fields_of(await response.read())
    return 0, {}


def fields_of(body: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(fields := loads(body), dict):
            return fields
    return {}


async def find_stored(
    engines: EngineClient, urls: Iterable[str], response_id: str
) -> Stored | None:
    async def ask(url: str) -> Stored | None:
        status, fields = await get(engines, url, stored_path(response_id))
        return Stored(url, fields) if status == 200 else None

    tasks = [asyncio.create_task(ask(url)) for url in urls]
    try:
        for answer in asyncio.as_completed(tasks):
            if stored := await answer:
                return stored
        return None
    finally:
        for task in tasks:
            task.cancel()


async def until_ended(engines: EngineClient, url: str, response_id: str) -> dict[str, Any]:
    """Of a response that runs in the background. Empty if its engine has lost it."""
    while url in engines.directory.engines:
        status, fields = await get(engines, url, stored_path(response_id))
        if status and fields.get("status") not in _UNDER_WAY:
            return fields if status == 200 else {}
        await asyncio.sleep(FOLLOW_EVERY_S)
    return {}


async def first_model_serving(engines: EngineClient, path: str) -> str:
    """For a body that names none. A GET has a 405 from a server with the route, else a 404."""
    models = engines.directory.models
    for name, listing in models.items() if len(models) > 1 else ():
        if listing.ready and path not in listing.has_route:
            status, _ = await get(engines, listing.ready[0].url, path)
            if status in (404, 405):
                listing.has_route[path] = status == 405
        if listing.ready and listing.has_route.get(path):
            return name
    return next(iter(models))


def outcome_of(fields: dict[str, Any]) -> Outcome:
    """Of what `until_ended` gives."""
    named = {"failed": Outcome.ENGINE_ERROR, "cancelled": Outcome.CLIENT_LEFT}
    return named.get(
        str(fields.get("status")), Outcome.COMPLETED if fields else Outcome.ENGINE_LOST
    )
