"""The one line that says where the application can be reached."""

import asyncio
import ipaddress
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
import requests
from ray.job_submission import JobSubmissionClient

from ewsjf_ray.config import API_KEY_ENV
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.router.api import Api

logger = logging.getLogger("ray.serve")

POLL_S = 1.0


async def announce(api: Api, app_name: str) -> None:
    """Once Serve routes to us and a model can be served. Only the oldest Router says it."""
    listings, tickets = api.directory.models.values(), api.tickets
    while not api.directory.can_serve:
        await asyncio.sleep(POLL_S)
    if tickets.state and tickets.state.routers[0] != tickets.name:
        return
    try:
        while (details := await asyncio.to_thread(_details))["applications"][app_name][
            "status"
        ] == "DEPLOYING":
            await asyncio.sleep(POLL_S)
    except Exception as error:  # Ray may run without its dashboard.
        logger.info("Ready. The address is Serve's own, which could not be read: %s", error)
        return
    host, port = details["http_options"]["host"], details["http_options"]["port"]
    prefix = details["applications"][app_name]["route_prefix"].rstrip("/")
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}{prefix}"
    for listing in listings:
        with suppress(RequestError):
            await listing.require_engine()
    models = ", ".join(name for listing in listings for name in listing.entries)
    logger.info("Ready: %s at %s/v1, and the live page at %s/ewsjf/ui", models, url, url)
    with suppress(ValueError):
        if api.settings.access.is_open and not ipaddress.ip_address(host).is_loopback:
            logger.warning("Other machines can call %s with no key. Set %s.", url, API_KEY_ENV)


def _details() -> Any:
    """Serve tells its address only through the dashboard's REST API."""
    dashboard = JobSubmissionClient(ray.get_runtime_context().gcs_address).get_address()
    token = os.environ.get("RAY_AUTH_TOKEN", "")
    with suppress(OSError):
        path = os.environ.get("RAY_AUTH_TOKEN_PATH", "~/.ray/auth_token")
        token = token or Path(path).expanduser().read_text()
    headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
    reply = requests.get(f"{dashboard}/api/serve/applications/", headers=headers, timeout=30)
    reply.raise_for_status()
    return reply.json()
