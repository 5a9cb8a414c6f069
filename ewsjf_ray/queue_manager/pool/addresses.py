"""From the URLs that an operator gives to the servers behind them."""

import asyncio
import os
import socket

from yarl import URL

from ewsjf_ray.config.engine import DNS_PREFIX, EXTERNAL_KEY_ENV

LOOK_UP_S = 5.0


def canonical(url: str) -> str:
    """People also give the URL that they give to the OpenAI client."""
    return url.rstrip("/").removesuffix("/v1")


def headers_for(url: str) -> dict[str, str]:
    """For every call to a server behind this URL."""
    key = os.environ.get(EXTERNAL_KEY_ENV, "").strip()
    parts = URL(url.removeprefix(DNS_PREFIX))
    has_password = parts.user or parts.password
    headers = {"Authorization": f"Bearer {key}"} if key and not has_password else {}
    if url.startswith(DNS_PREFIX):
        headers["host"] = parts.host_port_subcomponent or ""
    return headers


async def servers_behind(url: str) -> list[str]:
    """The URL itself, or for `dns+` one URL for each address of its host. Raises OSError."""
    if not url.startswith(DNS_PREFIX):
        return [url]
    parts = URL(url.removeprefix(DNS_PREFIX))
    try:
        async with asyncio.timeout(LOOK_UP_S):
            found = await asyncio.to_thread(
                socket.getaddrinfo, parts.raw_host, parts.port, type=socket.SOCK_STREAM
            )
    except UnicodeError as error:
        raise OSError(f"not a valid host name: {error}") from None
    # A dual-stack name lists each server twice.
    ipv4 = [entry for entry in found if entry[0] == socket.AF_INET]
    addresses = sorted({(str(entry[4][0]), int(entry[4][1])) for entry in ipv4 or found})
    return [str(parts.with_host(host).with_port(port)).rstrip("/") for host, port in addresses]
