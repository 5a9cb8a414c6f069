"""Which headers cross the Router."""

import os

from aiohttp import ClientResponse

from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers

# A list of what passes, as anything else might be a credential, or steer vLLM's own scheduler.
_TO_ENGINE = (
    b"content-type",
    b"traceparent",
    b"tracestate",
    b"anthropic-version",
    b"anthropic-beta",
)
_FROM_ENGINE = (b"content-type", b"cache-control", b"retry-after")


def for_engine(client: Client) -> dict[str, str]:
    headers = {name.decode(): value for name in _TO_ENGINE if (value := _text(client, name))}
    if request_id := _text(client, b"x-request-id"):
        # An engine may abort by this id, and callers reuse theirs.
        headers["x-request-id"] = f"{request_id[:128]}-{os.urandom(4).hex()}"
    return headers


def from_engine(response: ClientResponse) -> Headers:
    named = ((name.lower(), value) for name, value in response.raw_headers)
    return [(name, value) for name, value in named if name in _FROM_ENGINE]


def describing(record: Record) -> Headers:
    """As much as is known by now."""
    facts: dict[bytes, object] = {b"x-ewsjf-policy-version": record.policy_version}
    if request := record.request:
        facts[b"x-ewsjf-prompt-tokens"] = request.prompt_tokens
        facts[b"x-ewsjf-queue"] = request.queue_index
    if lease := record.lease:
        facts[b"x-ewsjf-wait-ms"] = round(1000 * (lease.admitted_at - record.arrived_at))
        facts[b"x-ewsjf-engine"] = lease.engine_id
    return [(name, str(value).encode("ascii", "replace")) for name, value in facts.items()]


def _text(client: Client, name: bytes) -> str:
    value = client.header(name)
    return value if value.isascii() and value.isprintable() else ""
