"""A Router under Serve in front of scripted engines, and ways to call it."""

import http.client
import json
from collections import Counter
from contextlib import contextmanager
from itertools import count
from urllib.parse import urlsplit

from tests.harness import wait_until
from tests.router.scripted_engine import MODEL
from tests.router.word_tokenizer import words

CHAT = "/v1/chat/completions"
SLOTS = 4
"""Sequences on each engine."""
KEYS = {
    "EWSJF_API_KEY": "ordinary-key",
    "EWSJF_ADMIN_KEY": "admin-key",
    "EWSJF_ENGINE_KEY": "engine-key",
    "VIP_KEY": "vip-key",
    "BULK_KEY": "bulk-key",
    "GATEWAY_KEY": "gateway-key",
}
_names = (f"blocker{number}" for number in count())


def bearer(key, **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return {"Authorization": f"Bearer {key}", "Content-Type": "application/json"} | named


def chat(length=1, *, stream=False, fields=None, **script):
    content = words(length) if isinstance(length, int) else length
    body = {"model": MODEL, "messages": [{"role": "user", "content": content}], "script": script}
    return body | {"stream": stream} | (fields or {})


class Rig:
    def __init__(self, app, engines):
        self.app = app
        self.engines = engines
        self.status = app.status
        self._connections = []
        self._before = {}

    def begin(self):
        self.engines.calls.clear()
        self.engines.released.clear()
        self.engines.most_open = [0, 0]
        self._before = self.status()

    def end(self):
        """Hangs up on everything. Every test must then leave nothing behind."""
        while self._connections:
            self._connections.pop().close()
        self.expect(waiting=0, in_flight=0, waiting_bytes=0)
        wait_until(lambda: not self.engines.open_calls(), 30, "the engines to stop")
        for engine in self.status()["engines"]:
            assert engine["sequences"] == engine["prefill_tokens"] == 0
        assert "internal_error" not in self.status()["outcomes"]

    def outcomes(self):
        """Since the test began."""
        return Counter(self.status()["outcomes"]) - Counter(self._before["outcomes"])

    def grown(self, total):
        return self.status()[total] - self._before[total]

    def expect(self, **fields):
        wait_until(lambda: fields.items() <= self.status().items(), 60, fields, every=0.03)

    def post(self, body, path=CHAT, headers=None, **options):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = headers or bearer(self.app.api_key)
        return self.app.post(path, data=data, headers=headers, **options)

    def send(self, body, path=CHAT, headers=None):
        """Without waiting for the answer. `close()` hangs up."""
        url = urlsplit(self.app.url + path)
        connection = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
        connection.request("POST", url.path, json.dumps(body), headers or bearer(self.app.api_key))
        self._connections.append(connection)
        return connection

    def queue(self, body, headers=None):
        waiting = self.status()["waiting"]
        connection = self.send(body, headers=headers)
        self.expect(waiting=waiting + 1)
        return connection

    def fill_engines(self):
        """Takes every sequence. Returns a function that frees one, for requests to pass in turn."""
        names = [next(_names) for _ in range(2 * SLOTS)]
        for name in names:
            # Kept: after `Connection: close`, as a reloading HAProxy sends, it owns the socket.
            response = self.send(chat(stream=True, name=name, hold_at=1)).getresponse()
            self._connections.append(response)
        self.expect(in_flight=2 * SLOTS)
        return lambda count=1: self.engines.released.update(names[:count])

    def order(self):
        """The names that have reached an engine."""
        names = (call.name for call in self.engines.calls)
        return [name for name in names if name and not name.startswith("blocker")]

    def configure(self, user_config):
        """As an operator does, with `serve deploy`."""
        deployments = [{"name": "Router", "user_config": user_config}]
        self.app.ray.deploy(self.app, deployments=deployments)

        def applied():
            details = self.app.details()
            in_force = details["deployments"]["Router"]["deployment_config"].get("user_config")
            return details["status"] == "RUNNING" and (in_force or {}) == user_config

        wait_until(applied, every=0.2)
        wait_until(self.status)

    @contextmanager
    def configured(self, **user_config):
        self.configure(user_config)
        try:
            yield
        finally:
            self.configure({})
