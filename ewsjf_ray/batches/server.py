"""The Files and Batch APIs. Only Routers call this server, and they name the caller's tenant."""

import asyncio
import hmac
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from typing import Any, TypeVar
from urllib.parse import unquote

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from ewsjf_ray.batches import upload
from ewsjf_ray.batches.catalog import content_path
from ewsjf_ray.batches.forms import BatchesQuery, FilesQuery, NewBatch, kept_s
from ewsjf_ray.batches.records import Batch, File, new_id
from ewsjf_ray.batches.service import Service
from ewsjf_ray.config import describe
from ewsjf_ray.protocol.batches import KEY_HEADER, TENANT_HEADER
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.errors import error_body, error_headers

UPLOADS_AT_ONCE = 4
"""Each has a thread. The others wait in their Routers, which have them on disk."""
Record = TypeVar("Record", File, Batch)


class Server:
    def __init__(self, service: Service, key: bytes) -> None:
        self._service = service
        self._catalog = service.catalog
        self._key = key.hex().encode()
        self._uploads = asyncio.Semaphore(UPLOADS_AT_ONCE)

    async def listen(self, host: str) -> int:
        """Returns the port."""
        app = web.Application(middlewares=[self._guard])
        app.add_routes(
            [
                web.post("/v1/files", self._upload),
                web.get("/v1/files", self._list_files),
                web.get("/v1/files/{id}", self._get_file),
                web.delete("/v1/files/{id}", self._delete_file),
                web.get("/v1/files/{id}/content", self._download),
                web.post("/v1/batches", self._create_batch),
                web.get("/v1/batches", self._list_batches),
                web.get("/v1/batches/{id}", self._get_batch),
                web.post("/v1/batches/{id}/cancel", self._cancel_batch),
            ]
        )
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        await web.TCPSite(runner, host, 0).start()
        return runner.addresses[0][1]

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = request.headers.get(KEY_HEADER, "").encode(errors="replace")
        if not hmac.compare_digest(offered, self._key):
            raise web.HTTPForbidden
        try:
            return await handler(request)
        except web.HTTPNotFound:
            refusal = RequestError(Outcome.NOT_FOUND, "There is no such file or batch.")
        except ValidationError as error:
            refusal = RequestError(Outcome.INVALID_REQUEST, f"Invalid request: {describe(error)}.")
        except RequestError as error:
            refusal = error
        with suppress(ConnectionError):
            await request.release()  # A Router reads no answer before it has sent its body.
        return web.Response(
            status=refusal.outcome.status,
            headers={name.decode(): value.decode() for name, value in error_headers(refusal)},
            body=error_body(refusal, request.path),
        )

    async def _upload(self, request: web.Request) -> web.Response:
        tenant, keep_s = _tenant(request), self._service.settings.keep
        with self._service.room_for_upload(tenant, request.content_length or 0):
            async with self._uploads:
                file = await upload.receive(request, tenant, keep_s, self._catalog)
        return web.json_response(file.for_openai())

    async def _list_files(self, request: web.Request) -> web.Response:
        query = FilesQuery.model_validate(dict(request.query))
        files = (
            file
            for file in self._catalog.files.values()
            if query.purpose in (None, file.purpose) and time.time() < file.expires_at
        )
        return _page(request, files, query, File.for_openai)

    async def _get_file(self, request: web.Request) -> web.Response:
        return web.json_response(self._file(request, request.match_info["id"]).for_openai())

    async def _delete_file(self, request: web.Request) -> web.Response:
        file = self._file(request, request.match_info["id"])
        await self._catalog.delete_file(file.id)
        return web.json_response({"id": file.id, "object": "file", "deleted": True})

    async def _download(self, request: web.Request) -> web.StreamResponse:
        file = self._file(request, request.match_info["id"])
        response = web.StreamResponse(headers={"content-type": "application/octet-stream"})
        response.content_length = file.bytes
        with closing(self._catalog.storage.chunks(content_path(file.id))) as chunks:
            # Read first, so that a failure to open the file can still be a clear error.
            chunk = await asyncio.to_thread(next, chunks, b"")
            await response.prepare(request)
            with suppress(ConnectionError, RequestError):
                while chunk:
                    await response.write(chunk)
                    chunk = await asyncio.to_thread(next, chunks, b"")
        # If bytes are missing, the caller can tell from the length once the connection is closed.
        response.force_close()
        return response

    async def _create_batch(self, request: web.Request) -> web.Response:
        asked = NewBatch.model_validate_json(await request.read())
        file = self._file(request, asked.input_file_id)
        if file.purpose != "batch":
            message = 'input_file_id must name a file whose purpose is "batch".'
            raise RequestError(Outcome.INVALID_REQUEST, message)
        now, keep_s = int(time.time()), self._service.settings.keep
        batch = Batch(
            id=new_id("batch_"),
            tenant=file.tenant,
            endpoint=asked.endpoint,
            input_file_id=file.id,
            input_bytes=file.bytes,
            completion_window=asked.completion_window,
            created_at=now,
            expires_at=now + math.ceil(asked.window_s),
            keep_s=kept_s(None, keep_s),
            keep_output_s=kept_s(asked.output_expires_after, keep_s),
            metadata=asked.metadata,
        )
        await self._service.submit(batch)
        return web.json_response(self._service.for_openai(batch))

    async def _list_batches(self, request: web.Request) -> web.Response:
        query = BatchesQuery.model_validate(dict(request.query))
        return _page(request, self._catalog.batches.values(), query, self._service.for_openai)

    async def _get_batch(self, request: web.Request) -> web.Response:
        return web.json_response(self._service.for_openai(self._batch(request)))

    async def _cancel_batch(self, request: web.Request) -> web.Response:
        await self._service.cancel(self._batch(request).id)
        return await self._get_batch(request)

    def _file(self, request: web.Request, file_id: str) -> File:
        file = _owned(request, self._catalog.files, file_id, "file")
        if time.time() >= file.expires_at:
            raise RequestError(Outcome.NOT_FOUND, f"The file {file_id} has expired.")
        return file

    def _batch(self, request: web.Request) -> Batch:
        return _owned(request, self._catalog.batches, request.match_info["id"], "batch")


def _tenant(request: web.Request) -> str:
    return unquote(request.headers[TENANT_HEADER])


def _owned(request: web.Request, records: Mapping[str, Record], name: str, kind: str) -> Record:
    """Another tenant's record gets the same answer as one that does not exist."""
    record = records.get(name)
    if record is None or record.tenant != _tenant(request):
        raise RequestError(Outcome.NOT_FOUND, f"There is no {kind} {name[:100]}.")
    return record


def _page(
    request: web.Request,
    records: Iterable[Record],
    query: BatchesQuery,
    show: Callable[[Record], dict[str, Any]],
) -> web.Response:
    tenant, newest_first = _tenant(request), query.order == "desc"
    own = [record for record in records if record.tenant == tenant]
    if after := query.after:
        own = [each for each in own if (each.id < after if newest_first else each.id > after)]
    page = sorted(own, key=lambda record: record.id, reverse=newest_first)[: query.limit]
    return web.json_response(
        {
            "object": "list",
            "data": [show(record) for record in page],
            "first_id": page[0].id if page else "",
            "last_id": page[-1].id if page else "",
            "has_more": len(own) > len(page),
        }
    )
