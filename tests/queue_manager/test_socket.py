"""The manager's socket, against peers that are no Routers."""

import random
import socket
from contextlib import suppress

import msgspec
import pytest

from ewsjf_ray.protocol import wire
from ewsjf_ray.protocol.messages import Hello
from tests.harness import wait_until
from tests.harness.in_process import in_process


def framed(*messages):
    frames = map(msgspec.msgpack.encode, messages)
    return b"".join(len(frame).to_bytes(wire.LENGTH_BYTES) + frame for frame in frames)


HELLO = framed(Hello("stranger", None))
NO_BLOCK_SIZE = ["Acquire", 1, 0.0, "", "t", 1, 0, 5, None, 1, 1, True, [], 0]


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    with in_process({"state_dir": str(tmp_path_factory.mktemp("state"))}) as app:
        yield app


def heard_before_hang_up(app, data):
    heard = b""
    with socket.create_connection(app.manager.address[:2], timeout=30) as peer:
        with suppress(ConnectionError):
            peer.sendall(data)
            while chunk := peer.recv(65536):
                heard += chunk
        return heard


@pytest.mark.parametrize("key", [b"", b"short", bytes(wire.KEY_BYTES)])
def test_a_peer_without_the_key_hears_nothing(app, key, monkeypatch):
    monkeypatch.setattr(wire, "KEY_PATIENCE_S", 0.2)
    assert heard_before_hang_up(app, key + HELLO * bool(key)) == b""
    assert app.status()["routers"] == 1


@pytest.mark.parametrize(
    "garbage",
    [
        (wire.MAX_FRAME_BYTES + 1).to_bytes(wire.LENGTH_BYTES),
        framed(["Synced"]),
        HELLO + framed(["Grant", 1]),
        HELLO + framed(NO_BLOCK_SIZE),
        HELLO + framed(["Acquire", 1, float("nan"), "", "t", 1, 0, 5]),
        *(HELLO + b"\0\0\0\x40" + random.Random(seed).randbytes(64) for seed in range(5)),
    ],
    ids=range(10),
)
def test_garbage_costs_only_its_own_connection(app, garbage):
    connection = app.routers[0].tickets.peer
    heard_before_hang_up(app, app.manager.address.key + garbage)
    wait_until(lambda: app.status()["routers"] == 1)
    assert app.routers[0].tickets.peer is connection
    assert app.status()["waiting"] == 0
