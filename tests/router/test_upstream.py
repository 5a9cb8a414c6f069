"""The connection to an engine, against servers that write their replies byte by byte."""

import asyncio
import ssl
from contextlib import asynccontextmanager

import pytest
import trustme

from ewsjf_ray.router.http import upstream
from ewsjf_ray.router.http.upstream import EngineLost, Upstream
from tests.harness import free_port

OK = b"HTTP/1.1 200 OK\r\n"
SIZED = OK + b"Content-Length: 2\r\n\r\nab"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n"
pytestmark = pytest.mark.anyio


@asynccontextmanager
async def serving(reply, *, closes=False, piece=1, url="http://127.0.0.1:{}", **options):
    """Yields the engine, and the heads that each connection has carried."""
    connections = []

    async def answer(reader, writer):
        connections.append(heads := [])
        try:
            while not (closes and heads):
                heads.append(await reader.readuntil(b"\r\n\r\n"))
                for at in range(0, len(reply), piece):
                    writer.write(reply[at : at + piece])
                    await writer.drain()
                    await asyncio.sleep(0)
        except (asyncio.IncompleteReadError, ConnectionError):
            heads.append("hung up")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0, **options) as server:
        engine = Upstream(url.format(server.sockets[0].getsockname()[1]))
        try:
            yield engine, connections
        finally:
            engine.close()


async def get(engine):
    response = await engine.take()
    try:
        await response.send(engine.head("GET", "/a?b", {}, 0), b"")
        return response.status, await response.read()
    finally:
        engine.give_back(response)


@pytest.mark.parametrize(
    ("reply", "closes", "connections"),
    [
        (SIZED, False, 1),
        (CHUNKED + b"0\r\n\r\n", False, 1),
        (b"HTTP/1.1 100 Continue\r\n\r\n" + SIZED, False, 1),
        (OK + b"Connection: close\r\nContent-Length: 2\r\n\r\nab", True, 2),
        (b"HTTP/1.0 200 OK\r\n\r\nab", True, 2),
    ],
)
async def test_every_framing_is_read_and_a_connection_is_reused_where_it_may_be(
    reply, closes, connections
):
    async with serving(reply, closes=closes) as (engine, seen):
        assert [await get(engine), await get(engine)] == [(200, b"ab")] * 2
        assert len(seen) == connections


@pytest.mark.parametrize(
    "reply", [b"", OK, SIZED[:-1], CHUNKED, CHUNKED + b"zz\r\n", b"SSH-2.0\r\n"]
)
async def test_a_reply_that_is_cut_short_or_is_no_http_is_a_lost_engine(reply):
    async with serving(reply, closes=True) as (engine, _):
        with pytest.raises(EngineLost):
            await get(engine)


async def test_a_refused_connection_is_a_lost_engine():
    with pytest.raises(EngineLost):
        await get(Upstream(f"http://127.0.0.1:{free_port()}"))


async def test_a_second_reply_to_one_call_reaches_no_other_caller():
    async with serving(SIZED + SIZED.replace(b"ab", b"XX"), piece=1000) as (engine, seen):
        assert [await get(engine), await get(engine)] == [(200, b"ab")] * 2
        assert len(seen) == 2


async def test_a_reply_far_over_the_buffer_comes_whole():
    body = bytes(range(256)) * 20_000
    reply = OK + b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
    async with serving(reply, piece=10**6) as (engine, seen):
        assert [await get(engine), await get(engine)] == [(200, body)] * 2
        assert len(seen) == 1


async def test_a_connection_that_has_long_been_idle_is_not_reused(monkeypatch):
    monkeypatch.setattr(upstream, "IDLE_S", -1)
    async with serving(SIZED) as (engine, seen):
        await get(engine), await get(engine)
        assert len(seen) == 2


async def test_a_urls_path_and_password_are_sent():
    async with serving(SIZED, url="http://me:p%40@127.0.0.1:{}/under/") as (engine, seen):
        await get(engine)
    assert seen[0][0].startswith(b"GET /under/a?b HTTP/1.1\r\nhost: 127.0.0.1:")
    assert b"Authorization: Basic bWU6cEA=\r\n" in seen[0][0]


@pytest.mark.parametrize("is_trusted", [True, False])
async def test_https_needs_a_certificate_that_is_trusted(tmp_path, monkeypatch, is_trusted):
    authority, pem = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(pem)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    monkeypatch.setenv("SSL_CERT_FILE", str(pem) * is_trusted)
    upstream._tls.cache_clear()
    async with serving(SIZED, url="https://127.0.0.1:{}", ssl=tls) as (engine, _):
        (result,) = await asyncio.gather(get(engine), return_exceptions=True)
    assert result == (200, b"ab") if is_trusted else isinstance(result, EngineLost)
