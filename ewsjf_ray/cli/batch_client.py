"""The Files and Batch APIs, as `ewsjf batch` calls them."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote

import requests

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.errors import fail, tell
from ewsjf_ray.config import ADMIN_KEY_ENV, API_KEY_ENV

CHUNK_BYTES = 1024 * 1024
PATIENCE_S = 600.0
"""How long an application that has answered before may be away, as it is in a restart."""
RETRY_PAUSE_S = 2.0
_FOR_A_MOMENT = (502, 503, 504)

Json = dict[str, Any]
T = TypeVar("T")


def chunks_of(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


class BatchClient:
    def __init__(self, url: str) -> None:
        self._client = Client(url)
        # One key throughout, as a batch belongs to its tenant.
        has_only_admin_key = os.getenv(ADMIN_KEY_ENV) and not os.getenv(API_KEY_ENV)
        self._key = (ADMIN_KEY_ENV if has_only_admin_key else API_KEY_ENV,)

    def batches(self) -> Iterator[Json]:
        """The newest first."""
        query = "limit=100"
        while True:
            page = self._call("GET", f"/v1/batches?{query}").json()
            yield from page["data"]
            if not page["has_more"]:
                return
            query = f"limit=100&after={page['last_id']}"

    def file_ids(self) -> set[str]:
        return {file["id"] for file in self._call("GET", "/v1/files").json()["data"]}

    def upload(self, path: Path) -> str:
        """Streams the file, and returns its id."""
        boundary = secrets.token_hex(16)
        part = f"--{boundary}\r\nContent-Disposition: form-data; name="
        name = quote(path.name, safe=" ", errors="replace")

        def form() -> Iterator[bytes]:
            yield f'{part}"purpose"\r\n\r\nbatch\r\n'.encode()
            yield f'{part}"file"; filename="{name}"\r\n\r\n'.encode()
            yield from chunks_of(path)
            yield f"\r\n--{boundary}--\r\n".encode()

        headers = {"content-type": f"multipart/form-data; boundary={boundary}"}
        return self._call("POST", "/v1/files", data=form(), headers=headers).json()["id"]

    def create(self, fields: Json) -> Json:
        return self._call("POST", "/v1/batches", json=fields).json()

    def cancel(self, batch_id: str) -> Json:
        return self._call("POST", f"/v1/batches/{batch_id}/cancel").json()

    def delete(self, file_id: str) -> None:
        self._patiently(lambda: self._client.send("DELETE", f"/v1/files/{file_id}", self._key))

    def retrieve(self, batch_id: str) -> Json:
        return self._call("GET", f"/v1/batches/{batch_id}").json()

    def poll(self, batch_id: str) -> Json:
        return self._patiently(lambda: self._get(f"/v1/batches/{batch_id}").json())

    def download(self, file_id: str, into: IO[bytes]) -> None:
        """Appends a file's content. A download that is cut starts again."""
        start = into.tell()

        def attempt() -> None:
            into.seek(start)
            with self._get(f"/v1/files/{file_id}/content") as reply:
                into.writelines(reply.iter_content(CHUNK_BYTES))

        self._patiently(attempt)

    def _call(self, method: str, path: str, **options: Any) -> requests.Response:
        return self._client.call(method, path, self._key, **options)

    def _get(self, path: str) -> requests.Response:
        reply = self._client.send("GET", path, self._key, stream=True)
        # While the application is being deployed, Serve's proxy answers 404 for it.
        is_undeployed = reply.status_code == 404 and "x-ewsjf-reason" not in reply.headers
        if reply.status_code in _FOR_A_MOMENT or is_undeployed:
            reply.raise_for_status()
        self._client.require_success(reply, self._key)
        return reply

    def _patiently(self, attempt: Callable[[], T]) -> T:
        give_up_at = None
        while True:
            try:
                return attempt()
            except requests.RequestException:
                if give_up_at is None:
                    tell(["The application does not answer. The batch is safe there; waiting."])
                    give_up_at = time.monotonic() + PATIENCE_S
                if time.monotonic() > give_up_at:
                    fail("the application has not come back. The same command attaches again.")
            time.sleep(RETRY_PAUSE_S)
