"""The routes that describe the application as a whole: its health, models and status."""

import time
from typing import Any
from urllib.parse import quote

from ewsjf_ray.config.access import TenantLimits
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
        call.manager.require_present()
        if not self._directory.can_serve:
            raise no_engine()
        if call.client.path == "/ping":
            return await call.client.reply(200, [], b"")
        await call.client.reply_json({"status": "ok"})

    async def _models(self, call: Call) -> None:
        listings = list(self._directory.models.values())
        if not any(listing.entries for listing in listings):
            await listings[0].require_engine()
        common = {"object": "model", "created": self._started_at, "owned_by": "ewsjf"}
        limits = call.settings.access.limits_of(call.client) or TenantLimits()
        entries: dict[str, dict[str, Any]] = {}
        for listing in listings:
            served = (name for name, entry in listing.entries.items() if not entry.get("parent"))
            model_names = [*listing.names, *served]
            for name, entry in listing.entries.items():
                if limits.allows_model([name, *model_names]):
                    entries[name] = common | entry
        data = list(entries.values())
        await call.client.reply_json({"object": "list", "data": data})

    async def _status(self, call: Call) -> None:
        tenant = call.visible_tenant
        answer = await call.manager.read(status, call.model, tenant)
        for name, model in answer.get("models", {answer.get("model", ONLY): answer}).items():
            model["tokenizer"] = self._sizing.method(name)
        error = call.settings.error
        if error and tenant is not None and "access.tenant_" in error:
            error = "The cause names a tenant, so it is shown only to the admin key."
        await call.client.reply_json(answer | {"settings_error": error})
