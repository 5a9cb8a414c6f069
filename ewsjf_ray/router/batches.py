"""Passes the Files and Batch APIs on to the batch worker, in the name of the caller's tenant."""

import asyncio
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import IO
from urllib.parse import quote

import aiohttp
from yarl import URL

from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.protocol import batches
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.batches import worker_address
from ewsjf_ray.router.routing import Call, Endpoint

ROUTES = (
    ("POST", "/v1/files"),
    ("GET", "/v1/files"),
    ("GET", "/v1/files/{id}"),
    ("DELETE", "/v1/files/{id}"),
    ("GET", "/v1/files/{id}/content"),
    ("POST", "/v1/batches"),
    ("GET", "/v1/batches"),
    ("GET", "/v1/batches/{id}"),
    ("POST", "/v1/batches/{id}/cancel"),
)
MAX_FORM_BYTES = MAX_FILE_BYTES + 64 * 1024
CHUNK_BYTES = 256 * 1024
MAX_UPLOADS_PER_TENANT = 8
"""At once, on one Router. It bounds the disk that a tenant's uploads take there."""
CONNECT_ATTEMPTS = 3
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=10, sock_read=600)
_PASSED_BACK = (b"content-type", b"content-length", b"retry-after", b"x-ewsjf-reason")
_ALWAYS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]


class BatchRoutes:
    def __init__(self) -> None:
        self._uploads: Counter[str] = Counter()

    def endpoints(self) -> Iterator[Endpoint]:
        return (Endpoint(method, path, self._forward) for method, path in ROUTES)

    async def _forward(self, call: Call) -> None:
        client = call.client
        if not call.settings.current.batches.enabled:
            message = "The Files and Batch APIs are turned off by batches.enabled."
            raise RequestError(Outcome.NOT_FOUND, message)
        tenant = call.settings.access.context(client).tenant
        headers = {batches.TENANT_HEADER: quote(tenant)}
        if (client.method, client.path) != ("POST", "/v1/files"):
            return await _pass_on(call, headers, await call.read_body())
        if (content_type := client.header(b"content-type")).isprintable():
            headers["content-type"] = content_type
        async with self._spooled(call, tenant) as form:
            await _pass_on(call, headers | {"content-length": str(form.tell())}, form)

    @asynccontextmanager
    async def _spooled(self, call: Call, tenant: str) -> AsyncIterator[IO[bytes]]:
        """The caller's body, in a temporary file that has no name.

        Serve reads a body as fast as it comes and queues it in memory. So an upload cannot be
        slowed to the pace of the worker, or held while that starts.
        """
        if self._uploads[tenant] >= MAX_UPLOADS_PER_TENANT:
            message = f"A tenant may upload {MAX_UPLOADS_PER_TENANT} files at once."
            raise RequestError(Outcome.QUEUE_BYTES_FULL, message, retry_after=1)
        self._uploads += {tenant: 1}
        try:
            with tempfile.TemporaryFile() as form:
                await _receive(call, form)
                yield form
        except OSError as error:
            message = f"The Router's temporary folder cannot take the upload: {error.strerror}."
            raise RequestError(Outcome.STORAGE_FULL, message) from None
        finally:
            self._uploads -= {tenant: 1}


async def _receive(call: Call, form: IO[bytes]) -> None:
    """Each write takes all that has come during the last, so little is ever in memory."""
    client, loop = call.client, asyncio.get_running_loop()
    declared = client.header(b"content-length")
    if declared.isdecimal() and (len(declared) > 20 or int(declared) > MAX_FORM_BYTES):
        raise batches.file_too_large()

    def write(chunks: list[bytes]) -> None:
        # Each is let go as it is written. Joining them would hold all twice.
        chunks.reverse()
        while chunks:
            form.write(chunks.pop())
        form.flush()

    unwritten: list[bytes] = []
    writing, size = loop.run_in_executor(None, write, []), 0
    client.stalled_for = 0.0
    async for chunk in call.request.stream():
        client.stalled_for = 0.0
        unwritten.append(chunk)
        size += len(chunk)
        if size > MAX_FORM_BYTES:
            raise batches.file_too_large()
        if writing.done():
            await writing
            writing, unwritten = loop.run_in_executor(None, write, unwritten), []
    client.stalled_for = None
    await writing
    await asyncio.to_thread(write, unwritten)


async def _replay(form: IO[bytes]) -> AsyncIterator[bytes]:
    form.seek(0)
    while chunk := await asyncio.to_thread(form.read, CHUNK_BYTES):
        yield chunk


async def _pass_on(call: Call, headers: dict[str, str], body: bytes | IO[bytes]) -> None:
    client = call.client
    async with aiohttp.ClientSession(timeout=_TIMEOUT) as session:
        for attempt in range(1, CONNECT_ATTEMPTS + 1):
            worker = await call.manager.ask(worker_address)
            url = URL.build(scheme="http", host=worker.host, port=worker.port, path=client.path)
            try:
                async with session.request(
                    client.method,
                    url.with_query(call.request.query_params.multi_items()),
                    headers=headers | {batches.KEY_HEADER: worker.key.hex()},
                    data=body if isinstance(body, bytes) else _replay(body),
                ) as response:
                    return await _relay(response, call)
            except (aiohttp.ClientError, TimeoutError) as error:
                if client.started:
                    return  # The caller gets fewer bytes than it was told, and so knows.
                had_no_effect = isinstance(error, aiohttp.ClientConnectorError)
                if not (had_no_effect or client.method == "GET"):
                    break
            await asyncio.sleep(0.2 * attempt)
    message = "The batch worker did not answer. It may be restarting."
    raise RequestError(Outcome.NO_BATCH_WORKER, message, retry_after=5)


async def _relay(response: aiohttp.ClientResponse, call: Call) -> None:
    theirs = ((name.lower(), value) for name, value in response.raw_headers)
    passed = [(name, value) for name, value in theirs if name in _PASSED_BACK]
    await call.client.start(response.status, passed + _ALWAYS)
    async for chunk in response.content.iter_chunked(CHUNK_BYTES):
        await call.client.write(chunk)
    await call.client.write(b"", more=False)
