"""Reaching a Router past the proxy, and cutting it off as the loss of its node would."""

import socket
import subprocess
from contextlib import contextmanager

import psutil
import pytest

from tests.shipping.manifests import tool

REPLICA_PORTS = range(30_000, 31_001)


def direct_port(router):
    """Where HAProxy sends this Router's calls."""
    sockets = psutil.Process(router["pid"]).net_connections()
    ports = {each.laddr.port for each in sockets if each.status == "LISTEN"}
    return min(ports & set(REPLICA_PORTS))


@contextmanager
def dropping_packets_of(port):
    """No packet passes to or from this port, and no connection is closed."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip("it changes routing rules, so it needs a network namespace of its own")

    def rule(action, words):
        subprocess.run([tool("ip"), "rule", action, *words.split()], check=True)

    # Nothing can go before the rule for local addresses, so that one moves back.
    rule("add", "priority 100 lookup local")
    rule("del", "priority 0")
    drops = [f"priority 50 ipproto tcp {side} {port} blackhole" for side in ("sport", "dport")]
    try:
        for drop in drops:
            rule("add", drop)
        yield
    finally:
        rule("add", "priority 0 lookup local")
        for added in (*drops, "priority 100"):
            rule("del", added)
