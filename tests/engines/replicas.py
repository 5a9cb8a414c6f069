"""Looking at engine replicas from outside, and keeping them busy."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from threading import Event
from urllib.parse import urlsplit

from ewsjf_ray.engines.supervisor import FIRST_METRICS_PORT, FIRST_SERVER_PORT

ENGINE_HEADER = "x-ewsjf-engine"


def server_url(server):
    words = server.cmdline()
    return f"http://127.0.0.1:{words[words.index('--port') + 1]}"


def metrics_url(server):
    ports = (connection.laddr.port for connection in server.parent().net_connections("tcp"))
    (port,) = {port for port in ports if FIRST_METRICS_PORT <= port < FIRST_SERVER_PORT}
    return f"http://127.0.0.1:{port}"


@contextmanager
def open_call(app, path, body):
    """Sends a request, reads nothing, and hangs up at the end of the block."""
    with closing(HTTPConnection(urlsplit(app.url).netloc)) as connection:
        headers = app.headers | {"Content-Type": "application/json"}
        connection.request("POST", path, json.dumps(body), headers)
        yield


def complete(app, tokens, *, stream=False, prompt_tokens=8, model="simulated"):
    body = {"model": model, "prompt": [1] * prompt_tokens, "max_tokens": tokens}
    return app.post("/v1/completions", json=body | {"stream": stream}, stream=stream, timeout=300)


def is_whole(stream, tokens):
    return stream.text.count('" simulated"') == tokens and stream.text.endswith("[DONE]\n\n")


@contextmanager
def traffic(app, clients, tokens=20):
    """Clients that call without a pause for as long as the block runs. Yields their responses."""
    responses, done = [], Event()

    def call():
        while not done.is_set():
            responses.append(complete(app, tokens))

    with ThreadPoolExecutor(clients) as pool:
        calls = [pool.submit(call) for _ in range(clients)]
        try:
            yield responses
        finally:
            done.set()
    for finished in calls:
        finished.result()
