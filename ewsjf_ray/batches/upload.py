"""Stores the form of `POST /v1/files` as it streams in."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError
from pydantic import ValidationError

from ewsjf_ray.batches.catalog import Catalog, content_path
from ewsjf_ray.batches.forms import Expiry, kept_s
from ewsjf_ray.batches.records import File, new_id
from ewsjf_ray.batches.storage import CHUNK_BYTES, Storage, StorageError
from ewsjf_ray.config import describe
from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.protocol.batches import file_too_large
from ewsjf_ray.protocol.outcomes import Outcome, RequestError

MAX_FIELDS = 16
MAX_FIELD_BYTES = 8192
MAX_FILENAME_CHARS = 255
_MALFORMED = (ValueError, LookupError, AssertionError, RuntimeError, HttpProcessingError, OSError)
"""What aiohttp's reader raises for a form that is wrong or cut short."""


async def receive(request: web.Request, tenant: str, keep_s: float, catalog: Catalog) -> File:
    file_id = new_id("file-")
    try:
        fields, size = await _read_form(request, catalog.storage, content_path(file_id))
        if size is None:
            raise _invalid("The form has no part named file.")
        if fields.get("purpose") != "batch":
            raise _invalid('purpose must be "batch". No other kind of file is stored.')
        now = int(time.time())
        file = File(
            id=file_id,
            tenant=tenant,
            filename=fields["file"],
            purpose="batch",
            bytes=size,
            created_at=now,
            expires_at=now + kept_s(_expiry(fields), keep_s),
        )
        await catalog.save_file(file)
    except RequestError:
        with suppress(StorageError):
            await catalog.delete_file(file_id)
        raise
    return file


async def _read_form(
    request: web.Request, storage: Storage, path: str
) -> tuple[dict[str, str], int | None]:
    """Returns the short fields, with the file's name as `file`, and the size of the file."""
    if request.content_type != "multipart/form-data":
        raise _invalid("The body must be multipart/form-data, with the parts purpose and file.")
    fields: dict[str, str] = {}
    size = None
    try:
        async for part in await request.multipart():
            if not isinstance(part, BodyPartReader) or not part.name:
                raise _invalid("Each part of the form must be a plain one, with a name.")
            if part.name in fields or len(fields) == MAX_FIELDS:
                raise _invalid("The form repeats a part, or has too many.")
            if part.name == "file":
                name = (part.filename or "batch.jsonl")[:MAX_FILENAME_CHARS]
                fields["file"] = name.encode(errors="replace").decode()
                chunks = _chunks(part, asyncio.get_running_loop())
                size = await asyncio.to_thread(storage.write, path, chunks)
            else:
                value = await part.read_chunk(MAX_FIELD_BYTES)
                fields[part.name] = value.decode(errors="replace")
    except _MALFORMED:
        raise _malformed() from None
    return fields, size


def _chunks(part: BodyPartReader, loop: asyncio.AbstractEventLoop) -> Iterator[bytes]:
    """For the writing thread, which has the loop read each chunk when it is ready for one."""
    size = 0
    while not part.at_eof():
        try:
            chunk = asyncio.run_coroutine_threadsafe(part.read_chunk(CHUNK_BYTES), loop).result()
        except _MALFORMED:
            raise _malformed() from None
        size += len(chunk)
        if size > MAX_FILE_BYTES:
            raise file_too_large()
        yield chunk


def _expiry(fields: dict[str, str]) -> Expiry | None:
    asked = {
        key: fields[name]
        for key in Expiry.model_fields
        if (name := f"expires_after[{key}]") in fields
    }
    try:
        return Expiry.model_validate(asked) if asked else None
    except ValidationError as error:
        raise _invalid(f"Invalid expires_after: {describe(error)}.") from None


def _malformed() -> RequestError:
    return _invalid("The multipart form is malformed, or was cut short.")


def _invalid(message: str) -> RequestError:
    return RequestError(Outcome.INVALID_REQUEST, message)
