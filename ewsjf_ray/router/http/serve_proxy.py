"""What the Router has to know of the proxy that Serve puts in front of it."""

import logging
import os
import resource
from contextlib import suppress
from pathlib import Path

logger = logging.getLogger("ray.serve")

USABLE_SHARE = 0.95
FILES_PER_REQUEST = 2.5
"""Two sockets, and a pipe for every fourth."""
_NO_SPLICING = "no option splice-request"


def waiting_capacity() -> int | None:
    """How many requests can wait. Each holds a connection, and past the limit on those, requests
    would queue unseen in front of the Router, short ones too."""
    connections, most_open_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    if _is_haproxy():
        # Given 0, HAProxy takes what its open files allow.
        stated = int(os.environ.get("RAY_SERVE_HAPROXY_MAXCONN", "4096"))
        connections = stated or int(most_open_files / FILES_PER_REQUEST)
    return int(connections * USABLE_SHARE) if connections > 0 else None


def check_proxy(node_id: str) -> None:
    """Warns of an HAProxy that would miss hang-ups, and closes its admin socket to other users."""
    if not _is_haproxy():
        return
    has_wrapper = os.environ.get("RAY_SERVE_HAPROXY_BINARY_PATH")
    if not has_wrapper and _NO_SPLICING not in os.environ.get("RAY_SERVE_HAPROXY_RETRY_ON", ""):
        logger.warning(
            "HAProxy will miss hang-ups, and engines will work for clients that have left. "
            'Set RAY_SERVE_HAPROXY_RETRY_ON to "conn-failure\\n%s".',
            _NO_SPLICING,
        )
    # Serve lets every local user write to HAProxy's admin socket, which can redirect traffic.
    socket = os.environ.get("RAY_SERVE_HAPROXY_SOCKET_PATH", "/tmp/haproxy-serve/admin.sock")
    with suppress(OSError):
        (Path(socket).parent / node_id).chmod(0o700)


def _is_haproxy() -> bool:
    return os.environ.get("RAY_SERVE_ENABLE_HA_PROXY") == "1"
