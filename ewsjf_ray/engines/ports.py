"""Ports for replicas that share a node and start at the same moment."""

import socket
from contextlib import ExitStack

PORTS_TRIED = 500


def claim_port(host: str, first: int, held: ExitStack) -> int:
    """The first free TCP port from `first`, kept from other replicas until `held` closes.

    vLLM binds its port long after we choose it. The claim is the UDP port of the same number,
    which stands in nobody's way and ends with this process however it dies.
    """
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for port in range(first, first + PORTS_TRIED):
        claim = socket.socket(family, socket.SOCK_DGRAM)
        try:
            claim.bind((host, port))
            socket.create_server((host, port), family=family).close()
        except OSError:
            claim.close()
            continue
        held.enter_context(claim)
        return port
    raise OSError(f"no port is free on {host} from {first} to {first + PORTS_TRIED - 1}")


def http_url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
