"""The routes that describe the application as a whole: its health, models and status."""

import time
from urllib.parse import quote

from ewsjf_ray.models import ONLY
from ewsjf_ray.queue_manager.status import status
from ewsjf_ray.router.link.directory import Directory, no_engine
from ewsjf_ray.router.routing import Call, Endpoint, Needs
from ewsjf_ray.sizing.pool import SizingPool


class Overview:
    def __init__(self, directory: Directory, sizing: SizingPool) -> None:
        self._directory = directory
        self._sizing = sizing
        self._started_at = int(time.time())

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/", self._index, Needs.NO_KEY),
            Endpoint("GET", "/health", self._health, Needs.NO_KEY),
            Endpoint("GET", "/ping", self._health, Needs.NO_KEY),
            Endpoint("POST", "/ping", self._health, Needs.NO_KEY),
            Endpoint("GET", "/v1/models", self._models),
            Endpoint("GET", "/ewsjf/status", self._status, Needs.KEY_OR_PASSWORD),
        ]

    async def _index(self, call: Call) -> None:
        """Points to the API and the page. It tells nothing else, so it needs no key."""
        client = call.client
        page = f"{client.root}/ewsjf/ui"
        if "text/html" in client.header(b"accept"):
            return await client.reply(307, [(b"location", quote(page).encode())], b"")
        await client.reply_json({"name": "ewsjf-ray", "api": f"{client.root}/v1", "page": page})

    async def _health(self, call: Call) -> None:
        if not self._directory.ready:
            raise no_engine()
        if call.client.path == "/ping":
            return await call.client.reply(200, [], b"")
        await call.client.reply_json({"status": "ok"})

    async def _models(self, call: Call) -> None:
        listings = list(self._directory.models.values())
        if not any(listing.entries for listing in listings):
            await listings[0].require_engine()
        common = {"object": "model", "created": self._started_at, "owned_by": "ewsjf"}
        entries = {name: entry for each in listings for name, entry in each.entries.items()}
        data = [common | entry for entry in entries.values()]
        await call.client.reply_json({"object": "list", "data": data})

    async def _status(self, call: Call) -> None:
        answer = await call.manager.read(status, call.model)
        for name, model in answer.get("models", {answer.get("model", ONLY): answer}).items():
            model["tokenizer"] = self._sizing.method(name)
        await call.client.reply_json(answer | {"settings_error": call.settings.error})
