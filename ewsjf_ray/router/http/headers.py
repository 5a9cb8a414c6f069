"""Which headers cross a Router."""

import os
import re

from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers
from ewsjf_ray.router.http.upstream import Response

# A list of what passes, as anything else might be a credential, or steer vLLM's own scheduler.
_TO_ENGINE = (
    b"content-type",
    b"traceparent",
    b"tracestate",
    b"anthropic-version",
    b"anthropic-beta",
    b"endpoint-load-metrics-format",
    b"x-session-id",
    b"x-request-id",
)
_HOP_BY_HOP = b"connection keep-alive proxy-authenticate te trailer transfer-encoding upgrade"
_OUR_OWN = b"content-length date server"
_NOT_FROM_ENGINE = frozenset((_HOP_BY_HOP + b" " + _OUR_OWN).split())
_ANSWERED_HERE = (b"x-ewsjf-", b"access-control-")
_MADE_BY_SERVE = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def for_engine(client: Client, *, names_itself: bool = False) -> dict[str, str]:
    """Serve gives every call an id, which vLLM would prefer to the `request_id` in a body."""
    headers = {}
    for name in _TO_ENGINE:
        if name in client.headers and (value := client.header(name)).isascii():
            headers[name.decode()] = value if value.isprintable() else ""
    if names_itself and _MADE_BY_SERVE.fullmatch(headers.get("x-request-id", "")):
        del headers["x-request-id"]
    return {name: value for name, value in headers.items() if value}


def told_apart(request_id: str) -> str:
    return f"{request_id[:128]}-{os.urandom(4).hex()}"


def from_engine(response: Response) -> Headers:
    withheld = _NOT_FROM_ENGINE
    if connection := response.header(b"connection"):
        withheld |= {name.strip() for name in connection.lower().split(b",")}
    return [
        (name, value)
        for name, value in response.headers
        if name not in withheld and not name.startswith(_ANSWERED_HERE)
    ]
