"""How commands reach a running application over HTTP."""

import os
from collections.abc import Mapping
from typing import Any

import requests

from ewsjf_ray.cli.errors import BAD_INPUT, FAILED, fail
from ewsjf_ray.config import ADMIN_KEY_ENV, API_KEY_ENV
from ewsjf_ray.protocol.outcomes import Outcome

TIMEOUT_S = 60


class Client:
    """Keys come from the environment, so that no shell history holds them. Any failure ends the
    command with one line."""

    def __init__(self, url: str, model: str | None = None) -> None:
        self._query = {} if model is None else {"model": model}
        url = url.rstrip("/").removesuffix("/v1")
        self._url = url if "://" in url else f"http://{url}"

    def get(self, path: str) -> requests.Response:
        return self.call("GET", path, (API_KEY_ENV, ADMIN_KEY_ENV))

    def report(
        self, path: str, query: Mapping[str, str | None] | None = None, *, as_csv: bool = False
    ) -> requests.Response:
        """For a route that tells the admin key more than any other."""
        key_names = (ADMIN_KEY_ENV, API_KEY_ENV) if os.getenv(ADMIN_KEY_ENV) else (API_KEY_ENV,)
        headers = {"accept": "text/csv"} if as_csv else {}
        return self.call("GET", path, key_names, headers=headers, query=query)

    def write(
        self, method: str, path: str, body: Any = None, if_match: str | None = None
    ) -> requests.Response:
        headers = {"if-match": if_match} if if_match else {}
        return self.call(method, path, (ADMIN_KEY_ENV,), json=body, headers=headers)

    def call(
        self, method: str, path: str, key_names: tuple[str, ...], **options: Any
    ) -> requests.Response:
        """Returns a successful reply of the expected type. `options` are those of `send`."""
        try:
            reply = self.send(method, path, key_names, **options)
        except requests.Timeout:
            fail(f"{self._url} did not answer within {TIMEOUT_S} s")
        except requests.ConnectionError:
            fail(f"cannot reach {self._url}. Is the application running? --url names another.")
        except (requests.RequestException, ValueError) as error:
            fail(f"cannot call {self._url}: {error}", BAD_INPUT)
        if (
            reply.status_code == 401
            and os.getenv(key_names[0])
            and any(map(os.getenv, key_names[1:]))
        ):
            # One of the keys in this shell may be another application's.
            return self.call(method, path, key_names[1:], **options)
        self.require_success(reply, key_names)
        kind = "CSV" if reply.request.headers.get("accept") == "text/csv" else "JSON"
        if kind.lower() not in reply.headers.get("content-type", ""):
            fail(f"{self._url} is not an ewsjf application: {path} did not give {kind}")
        return reply

    def send(
        self,
        method: str,
        path: str,
        key_names: tuple[str, ...],
        headers: Mapping[str, str] | None = None,
        query: Mapping[str, str | None] | None = None,
        **options: Any,
    ) -> requests.Response:
        """Adds the key, and leaves failures to the caller. `options` go to `requests`."""
        headers = dict(headers or {})
        if name := next(filter(os.environ.get, key_names), None):
            key = os.environ[name].strip()
            if not key.isprintable():
                fail(f"{name} holds a character that no header can carry", BAD_INPUT)
            headers["authorization"] = f"Bearer {key}".encode().decode("latin-1")
        params = {**self._query, **(query or {})}
        return requests.request(
            method, self._url + path, params=params, headers=headers, timeout=TIMEOUT_S, **options
        )

    def require_success(self, reply: requests.Response, key_names: tuple[str, ...]) -> None:
        if reply.ok:
            return
        hint = f" The key is read from {key_names[0]}." * (reply.status_code == 401)
        if reply.status_code == 403 and key_names == (ADMIN_KEY_ENV,):
            hint = " Set it where the application runs, and start that again."
        is_input = reply.status_code == 400 or (
            reply.headers.get("x-ewsjf-reason") == Outcome.UNKNOWN_MODEL
        )
        fail(self._cause(reply) + hint, BAD_INPUT if is_input else FAILED)

    def _cause(self, reply: requests.Response) -> str:
        try:
            return str(reply.json()["error"]["message"])
        except (ValueError, LookupError, TypeError):
            return f"{reply.url} answered {reply.status_code} {reply.reason}."
