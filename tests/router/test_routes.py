"""vLLM's other routes, through two Routers to two engines that store responses."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count

import pytest
import requests
from aiohttp import web

from ewsjf_ray.sizing.multipart import form_fields
from ewsjf_ray.vllm_api.routes import ROUTES, Handling
from tests.harness import wait_until
from tests.harness.in_process import in_process
from tests.router.scripted_engine import MODEL, ScriptedEngines
from tests.router.word_tokenizer import words

SLOTS = 2
EARLIER_TOKENS = 600


class StoringEngines(ScriptedEngines):
    """Any other POST is echoed."""

    def __init__(self):
        super().__init__()
        self.stored, self.paths, self._ids = {}, [], count()

    async def _get(self, request):
        if not request.path.startswith("/v1/responses/"):
            return await super()._get(request)
        stored = self.stored.get((request.url.port, request.path.rpartition("/")[2]))
        return web.json_response(stored or {"error": "none"}, status=200 if stored else 404)

    async def _post(self, request):
        self.paths.append(request.raw_path)
        body, port = await request.read(), request.url.port
        if request.path.endswith("/cancel") and (port, request.path.split("/")[3]) in self.stored:
            self.stored[port, request.path.split("/")[3]]["status"] = "cancelled"
        if request.path != "/v1/responses":
            headers = {"metadata": "m", "x-private": "p", "connection": "x-private"}
            headers["x-seen-id"] = request.headers.get("x-request-id", "none")
            return web.Response(body=body, headers=headers)
        fields = json.loads(body)
        if (
            "previous_response_id" in fields
            and (port, fields["previous_response_id"]) not in self.stored
        ):
            return web.json_response({}, status=404)
        stored = {"id": f"resp_{next(self._ids)}", "usage": {"total_tokens": EARLIER_TOKENS}}
        stored["status"] = "queued" if fields.get("background") else "completed"
        self.stored[port, stored["id"]] = stored
        if not fields.get("stream"):
            return web.json_response(stored)
        stream = web.StreamResponse(headers={"content-type": "text/event-stream"})
        await stream.prepare(request)
        for event in ({"type": "response.created", "response": stored}, {"type": "delta"}):
            await stream.write(b"data: %b\n\n" % json.dumps(event).encode())
        await asyncio.Event().wait()


@pytest.fixture(scope="module")
def app(tmp_path_factory, model_folder):
    with StoringEngines() as engines:
        engine = {"backend": "external", "urls": engines.urls, "tokenizer": str(model_folder)}
        args = {"engine": engine | {"vllm_args": {"max-num-seqs": SLOTS}}}
        args["state_dir"] = str(tmp_path_factory.mktemp("state"))
        with in_process(args, routers=2, engines=2) as app:
            app.engines = engines
            yield app


def paths(handling):
    return [key for key, route in ROUTES.items() if route.handling is handling]


@pytest.mark.parametrize(("method", "path"), paths(Handling.QUEUED))
def test_a_queued_route_gets_a_lease(app, method, path):
    response = app.request(method, path, json={"model": MODEL})
    assert response.ok
    assert response.headers["x-ewsjf-engine"] in app.engine_ids()
    assert app.engines.paths[-1] == path


@pytest.mark.parametrize(("method", "path"), paths(Handling.CLOSED))
def test_a_route_that_administers_an_engine_is_closed(app, method, path):
    before = len(app.engines.paths)
    assert app.request(method, path, json={}).status_code == 404
    assert len(app.engines.paths) == before


@pytest.mark.parametrize(
    ("path", "body", "tokens"),
    [
        ("/rerank", {"query": words(50), "documents": [words(100), words(200)]}, 400),
        ("/score", {"text_1": [words(10), words(20)], "text_2": [words(100), words(200)]}, 330),
        ("/v2/embed", {"texts": [words(100)], "images": ["data:"]}, 1124),
        ("/classify", {"input": [words(100), words(200)]}, 300),
        (
            "/v1/chat/completions/batch",
            {"messages": [[{"role": "user", "content": words(150)}]] * 2},
            300,
        ),
        ("/inference/v1/generate", {"token_ids": [1] * 300}, 300),
        ("/v1/systemone", {"state": words(150), "questions": {"a": "x", "b": "y"}}, 300),
        ("/invocations", {"query": words(50), "documents": [words(250)]}, 300),
    ],
)
def test_each_format_is_sized_by_its_prompts(app, path, body, tokens):
    sized = int(app.post(path, json=body).headers["x-ewsjf-prompt-tokens"])
    assert sized == pytest.approx(tokens, abs=12)


@pytest.mark.parametrize("path", ["/v1/completions", "/tokenize"])
def test_a_trailing_slash_is_redirected_as_vllm_does(app, path):
    response = app.post(f"{path}/?a=b", json={"model": MODEL})
    assert [each.status_code for each in (*response.history, response)] == [307, 200]
    assert response.url == f"{app.url}{path}?a=b"


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/v1/completions", 405),
        ("GET", "/v1/responses/render", 405),
        ("DELETE", "/ewsjf/policy", 405),
        ("POST", "/tokenize%0A", 404),
        ("GET", "/nowhere/", 404),
    ],
)
def test_a_wrong_method_or_path_is_refused_in_openais_shape(app, fits_openai, method, path, status):
    response = app.request(method, path)
    assert response.status_code == status
    fits_openai(response.json(), "ErrorResponse")


def test_audio_passes_as_it_is_and_its_fields_are_read(app):
    form = {"files": {"file": b"\r\n\r\n--x\xff" * 200_000}, "data": {"model": "ü", "stream": "1"}}
    response = app.post("/v1/audio/transcriptions", **form)
    sent = response.request
    assert response.content == sent.body
    assert response.headers["x-ewsjf-prompt-tokens"] == "2048"
    assert form_fields(sent.body, sent.headers["content-type"]) == form["data"]
    for cut in range(0, 400, 7):
        assert (
            form_fields(sent.body[:cut], sent.headers["content-type"]).items()
            <= form["data"].items()
        )


def test_reply_headers_pass_but_for_hop_by_hop_ones(app):
    headers = app.post("/v1/embeddings", json={"input": "a"}).headers
    assert (headers["metadata"], headers.get("x-private")) == ("m", None)


def test_serves_own_request_id_yields_to_the_one_in_the_body(app):
    def seen(header, **body):
        response = app.post("/v1/completions", json=body, headers={"x-request-id": header})
        return response.headers["x-seen-id"]

    made = "0b9c2f6e-1111-4222-8333-444455556666"
    assert [seen(made), seen(made, request_id="a"), seen("b", request_id="a")] == [
        made,
        "none",
        "b",
    ]


def test_a_stored_response_is_found_from_any_router_and_sized_with_its_past(app):
    for _ in range(4):
        first = app.post("/v1/responses", json={"input": "a"})
        url, stored = f"{app.urls[1]}/v1/responses", first.json()
        with ThreadPoolExecutor(6) as pool:
            body = {"input": "b", "previous_response_id": stored["id"]}
            turns = list(pool.map(partial(requests.post, json=body), [url] * 6))
        assert {turn.status_code for turn in turns} == {200}
        assert int(turns[0].headers["x-ewsjf-prompt-tokens"]) > EARLIER_TOKENS
        assert requests.get(f"{url}/{stored['id']}").json() == stored
    assert app.get("/v1/responses/resp_none").json() == {"error": "none"}


def test_a_response_id_cannot_name_another_route(app):
    app.post("/v1/responses/%2e%2e/cancel")
    app.post("/v1/responses/a%3Fb%23c/cancel")
    assert app.engines.paths[-1] == "/v1/responses/a%3Fb%23c/cancel"
    assert all("/v1/responses/" in path for path in app.engines.paths if "cancel" in path)


@pytest.mark.parametrize("stream", [False, True])
def test_calls_in_the_background_hold_their_leases_until_they_end(app, stream):
    def start():
        body = {"input": "a", "background": True, "stream": stream}
        app.post("/v1/responses", json=body, stream=True).close()

    def running():
        return [each for each in list(app.engines.stored.values()) if each["status"] == "queued"]

    with ThreadPoolExecutor(8) as pool:
        starts = [pool.submit(start) for _ in range(8)]
        wait_until(lambda: app.status().items() >= {"waiting": 4, "in_flight": 4}.items())
        wait_until(lambda: len(running()) == 2 * SLOTS)
        for each in running():
            each["status"] = "completed"
        for each in starts:
            each.result()
    assert app.status()["in_flight"] == len(running()) == 2 * SLOTS
    for each in running():
        assert app.post(f"/v1/responses/{each['id']}/cancel").ok
    wait_until(lambda: app.status()["in_flight"] == 0)
