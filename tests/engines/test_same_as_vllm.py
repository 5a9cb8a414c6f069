"""A chat model, an embedder and a reranker on real CPU vLLM, under one `serve run`.

The same call goes to the engine itself and through us, and must get the same answer.
"""

import json
import re
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import anthropic
import pytest
import requests

from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_ENV, KEY_HEADER
from ewsjf_ray.vllm_api.routes import ROUTES
from tests.engines.replicas import server_url
from tests.harness import cpu_vllm, free_port, serve_run, wait_until
from tests.harness.operating import ADMIN, ADMIN_KEY

KEY = "key-of-a-client"
PAGE_PORT = free_port()
PAGE = f"http://127.0.0.1:{PAGE_PORT}"
QUESTION = [{"role": "user", "content": "What is the capital of France?"}]
CHAT = {"model": "chat", "messages": QUESTION, "max_tokens": 4, "temperature": 0}
RESPONSE = {"model": "chat", "input": QUESTION, "max_output_tokens": 4, "temperature": 0}
PROMPT = {"model": "chat", "prompt": "The capital of France is", "max_tokens": 3, "temperature": 0}
STREAM, USAGE = {"stream": True}, {"stream": True, "stream_options": {"include_usage": True}}
EMBED = {"model": "embedder", "input": ["Paris", "Rome is old"]}
RERANK = {"model": "reranker", "query": "The capital of France", "documents": ["A cat", "Paris"]}
SCORE = {"model": "reranker", "text_1": "France", "text_2": ["A cat", "Paris"]}
TOKENS = {
    "model": "chat",
    "token_ids": [1, 2],
    "sampling_params": {"max_tokens": 2, "temperature": 0},
}
ONE_TIME = {"id", "created", "created_at", "completed_at", "item_id", "request_id"}
BY_THE_WIRE = {"date", "server", "connection", "content-length", "x-request-id", "metadata"}
WRITE_ADAPTER = """
import json, sys, torch
from safetensors.torch import save_file

name, folder = "base_model.model.model.layers.0.self_attn.q_proj", sys.argv[1]
weights = {f"{name}.lora_A.weight": torch.ones(8, 576)}
weights[f"{name}.lora_B.weight"] = torch.zeros(576, 8)
save_file(weights, f"{folder}/adapter_model.safetensors")
config = {"r": 8, "lora_alpha": 8, "target_modules": ["q_proj"], "peft_type": "LORA"}
json.dump(config, open(f"{folder}/adapter_config.json", "w"))
"""

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture(scope="module")
def app():
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    folder = Path(engine["model"]).parent

    def model(name, weights, env=(), **flags):
        flags |= {"served-model-name": [name, f"{name}-alias"], "allowed-origins": [PAGE]}
        env = {"VLLM_CPU_KVCACHE_SPACE": "1", **dict(env)}
        return engine | {"model": str(folder / weights), "vllm_args": flags, "env": env}

    chat = {"max-model-len": 1024, "enable-lora": True, "enable-scale-out": True}
    models = [
        model("chat", "model", {"VLLM_ENABLE_RESPONSES_API_STORE": "1"}, **chat),
        model("embedder", "encoder", runner="pooling"),
        model("reranker", "reranker", runner="pooling"),
    ]
    keys = {"EWSJF_API_KEY": KEY, "EWSJF_ADMIN_KEY": ADMIN_KEY}
    with serve_run({"models": models}, env=keys, wait=False) as app:
        app.wait_until_ready(timeout=1000)
        wait_until(
            lambda: {own["tokenizer"] for own in app.status()["models"].values()} == {"exact"}
        )
        yield app


@pytest.fixture(scope="module")
def direct(app):
    """Calls a model's engine itself."""
    statuses = app.status()["models"].items()
    servers = {name: app.engine_server(own["engines"][0]["id"]) for name, own in statuses}

    def call(model, method, path, headers=(), **options):
        headers = {KEY_HEADER: servers[model].environ()[KEY_ENV], **dict(headers)}
        url = server_url(servers[model]) + path
        return requests.request(method, url, headers=headers, timeout=300, **options)

    return call


def lasting(value, number=float):
    """Without ids and times."""
    if isinstance(value, dict):
        return {k: "..." if k in ONE_TIME else lasting(v, number) for k, v in value.items()}
    if isinstance(value, list):
        return [lasting(each, number) for each in value]
    return number(value) if isinstance(value, float) else value


def answer(response, number=float):
    kind = response.headers.get("content-type", "")
    body = response.content
    if "json" in kind:
        body = response.json()
    elif "event-stream" in kind:
        lines = response.text.splitlines()
        body = [json.loads(line[5:]) if line.startswith("data: {") else line for line in lines]
    headers = {name.lower(): value for name, value in response.headers.items()}
    names = (name for name in headers if name not in BY_THE_WIRE and "x-ewsjf" not in name)
    return response.status_code, {name: headers[name] for name in names}, lasting(body, number)


CALLS = [
    *(("chat", "POST", "/v1/chat/completions", CHAT | more) for more in ({}, STREAM, USAGE)),
    ("chat", "POST", "/v1/chat/completions", CHAT | {"model": "chat-alias", "logprobs": True}),
    ("chat", "POST", "/v1/chat/completions", CHAT | {"temperature": -1}),
    ("chat", "POST", "/v1/chat/completions/batch", CHAT | {"messages": [QUESTION, QUESTION]}),
    *(("chat", "POST", "/v1/completions", PROMPT | more) for more in ({}, STREAM, USAGE)),
    ("chat", "POST", "/v1/completions", PROMPT | {"prompt": [7] * 1025}),
    *(("chat", "POST", "/v1/responses", RESPONSE | more) for more in ({}, STREAM)),
    ("chat", "POST", "/v1/responses", RESPONSE | {"previous_response_id": "resp_none"}),
    ("chat", "GET", "/v1/responses/resp_none", None),
    ("chat", "POST", "/v1/responses/resp_none/cancel", None),
    *(("chat", "POST", "/v1/messages", CHAT | more) for more in ({}, STREAM)),
    ("chat", "POST", "/v1/messages/count_tokens?beta=true", CHAT),
    *(("chat", "POST", "/inference/v1/generate", TOKENS | more) for more in ({}, STREAM)),
    *(("chat", "POST", "/invocations", CHAT | more) for more in ({}, STREAM)),
    ("chat", "POST", "/generative_scoring", {"query": "a", "items": ["b"], "label_token_ids": [5]}),
    ("chat", "POST", "/v1/completions/render", PROMPT),
    ("chat", "POST", "/v1/embeddings", EMBED | {"model": "chat"}),
    ("chat", "POST", "/tokenize", PROMPT),
    ("chat", "POST", "/detokenize", {"model": "chat", "tokens": [504, 3575]}),
    *(("chat", "GET", path, None) for path in ("/version", "/ping", "/docs")),
    ("embedder", "POST", "/tokenize", PROMPT | {"model": "embedder"}),
    *(("embedder", "POST", path, EMBED) for path in ("/v1/embeddings", "/pooling", "/invocations")),
    ("embedder", "POST", "/v1/embeddings", {"input": "With no model"}),
    ("embedder", "POST", "/v2/embed", {"model": "embedder", "texts": ["Paris"]}),
    *(("reranker", "POST", path, RERANK) for path in ("/rerank", "/v1/rerank", "/v2/rerank")),
    *(("reranker", "POST", path, SCORE) for path in ("/score", "/v1/score")),
    ("reranker", "POST", "/classify", {"model": "reranker", "input": ["Paris"]}),
]


@pytest.mark.parametrize(("model", "method", "path", "body"), CALLS, ids=[c[2] for c in CALLS])
def test_status_headers_and_body_are_vllms(app, direct, model, method, path, body):
    headers = {"origin": PAGE}
    # A float's last digits move with the batch and the cache.
    theirs = answer(
        direct(model, method, path, headers, json=body), partial(pytest.approx, abs=1e-3)
    )
    assert answer(app.request(method, path, headers=app.headers | headers, json=body)) == theirs


TEXT = "Paris is the capital of France. " * 12
LONG_QUESTION = [{"role": "user", "content": TEXT}]
COUNTED = [
    ("/v1/chat/completions", CHAT | {"messages": LONG_QUESTION, "n": 2, "temperature": 1}),
    ("/v1/chat/completions", CHAT | {"kv_transfer_params": {"prompt_token_ids": [7] * 90}}),
    ("/v1/chat/completions/batch", CHAT | {"messages": [QUESTION, LONG_QUESTION]}),
    ("/v1/completions", PROMPT | {"prompt": ["a", TEXT], "truncate_prompt_tokens": 50}),
    ("/v1/responses", RESPONSE | {"instructions": TEXT}),
    ("/v1/messages", CHAT | {"system": TEXT, "thinking": {"type": "disabled"}}),
    ("/inference/v1/generate", TOKENS | USAGE),
    ("/invocations", CHAT),
    ("/generative_scoring", {"query": TEXT, "items": ["a", "b c"], "label_token_ids": [5]}),
    *((path, EMBED | {"input": ["Paris", TEXT]}) for path in ("/v1/embeddings", "/pooling")),
    ("/v1/embeddings", EMBED | {"input": [[101, 7, 102], [101, 102]]}),
    ("/v2/embed", {"model": "embedder", "texts": ["Paris", TEXT], "max_tokens": 20}),
    ("/rerank", RERANK | {"query": TEXT}),
    ("/rerank", RERANK | {"documents": [TEXT, "Paris"], "max_tokens_per_doc": 9}),
    ("/score", SCORE | {"text_1": ["France", TEXT]}),
    ("/classify", {"model": "reranker", "input": ["Paris", TEXT]}),
]


@pytest.mark.parametrize(("path", "body"), COUNTED, ids=[path for path, _ in COUNTED])
def test_each_route_is_sized_as_vllm_counts_it(app, path, body):
    """`tests/sizing/test_counts_as_vllm.py` has the tools and the renderers."""
    response = app.post(path, json=body)
    counts = re.findall(r'"(?:prompt|input|cache_\w+_input)_tokens": ?(\d+)', response.text)
    assert int(response.headers["x-ewsjf-prompt-tokens"]) == sum(map(int, counts)), response.text


def test_the_table_has_every_route_of_the_real_servers(app, direct):
    for model in app.status()["models"]:
        paths = direct(model, "GET", "/openapi.json").json()["paths"]
        served = {(method.upper(), path) for path, methods in paths.items() for method in methods}
        assert len(served) > 10
        assert served - ROUTES.keys() == set()


def test_binary_embeddings_keep_their_metadata(app, direct):
    body = EMBED | {"input": "Paris", "encoding_format": "bytes"}
    ours, theirs = (
        app.post("/v1/embeddings", json=body),
        direct("embedder", "POST", "/v1/embeddings", json=body),
    )
    assert ours.content == theirs.content
    assert lasting(json.loads(ours.headers["metadata"])) == lasting(
        json.loads(theirs.headers["metadata"])
    )


def test_a_callers_request_id_names_the_reply(app):
    def named(body, **headers):
        return app.post("/v1/chat/completions", json=CHAT | body, headers=app.headers | headers)

    assert named({"request_id": "mine"}).json()["id"] == "chatcmpl-mine"
    assert named({"request_id": "mine"}, **{"x-request-id": "too"}).json()["id"] == "chatcmpl-too"
    assert named({}, cookie="a=" + "b" * 15 * 1024).ok


def test_an_unknown_model_is_refused_as_vllm_refuses_it(app, direct):
    for path in ("/v1/chat/completions", "/v1/messages"):
        body = CHAT | {"model": "other"}
        ours, theirs = app.post(path, json=body), direct("chat", "POST", path, json=body)
        assert ours.status_code == theirs.status_code == 404
        assert "The model `other` does not exist." in theirs.json()["error"]["message"]
        assert "The model `other` does not exist." in ours.json()["error"]["message"]


def test_a_stored_response_is_continued_at_its_full_size_read_and_cancelled(app):
    responses = app.openai().responses
    first = responses.create(**RESPONSE | {"input": "Paris is large. " * 100})
    second = responses.with_raw_response.create(**RESPONSE, previous_response_id=first.id)
    sized = int(second.headers["x-ewsjf-prompt-tokens"])
    assert sized == pytest.approx(second.parse().usage.input_tokens, rel=0.1)
    assert responses.retrieve(first.id).output_text == first.output_text

    endless = {"background": True, "max_output_tokens": 900, "extra_body": {"ignore_eos": True}}
    running = responses.create(**RESPONSE | endless)
    wait_until(lambda: responses.retrieve(running.id).status in ("queued", "in_progress"))
    assert app.status()["in_flight"] == 1
    assert responses.cancel(running.id).status == "cancelled"
    wait_until(lambda: app.status()["in_flight"] == 0)


def test_an_adapter_is_loaded_served_and_unloaded(app, tmp_path):
    python = Path(cpu_vllm()["model"]).parent / "bin/python"
    subprocess.run([python, "-c", WRITE_ADAPTER, tmp_path], check=True)
    adapter = {"json": {"lora_name": "tuned", "lora_path": str(tmp_path)}, "headers": ADMIN}
    loaded = app.post("/v1/load_lora_adapter?model=chat", **adapter)
    assert loaded.ok, loaded.text
    assert "tuned" in [model.id for model in app.openai().models.list()]
    assert app.openai().chat.completions.create(**CHAT | {"model": "tuned"}).model == "tuned"
    assert app.post("/v1/unload_lora_adapter?model=chat", **adapter).ok
    assert app.post("/v1/chat/completions", json=CHAT | {"model": "tuned"}).status_code == 404


def test_the_openai_and_anthropic_clients_reach_each_model(app):
    assert len(app.openai().embeddings.create(**EMBED).data[1].embedding) == 384
    ranked = app.openai().post("/rerank", body=RERANK, cast_to=object)
    assert ranked["results"][0]["document"]["text"] == "Paris"
    messages = anthropic.Anthropic(base_url=app.url, api_key=KEY, max_retries=0).messages
    counted = messages.count_tokens(model="chat", messages=QUESTION).input_tokens
    assert (
        messages.create(model="chat", messages=QUESTION, max_tokens=2).usage.input_tokens == counted
    )


def test_a_page_on_another_origin_calls_each_model(app, browser, tmp_path):
    script = """([url, key, path, body]) => fetch(url + path, {
        method: "POST", body: JSON.stringify(body),
        headers: {authorization: `Bearer ${key}`, "content-type": "application/json"},
    }).then((reply) => reply.text(), (error) => error.name)"""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    for port in (PAGE_PORT, free_port()):
        with ThreadingHTTPServer(("127.0.0.1", port), handler) as site, browser.new_page() as page:
            Thread(target=site.serve_forever, daemon=True).start()
            page.goto(f"http://127.0.0.1:{port}")
            calls = {
                "/v1/chat/completions": CHAT | STREAM,
                "/v1/embeddings": EMBED,
                "/rerank": RERANK,
            }
            texts = [page.evaluate(script, [app.url, KEY, *call]) for call in calls.items()]
            site.shutdown()
        if port == PAGE_PORT:
            assert texts[0].endswith("[DONE]\n\n")
            assert [len(json.loads(texts[1])["data"]), len(json.loads(texts[2])["results"])] == [
                2,
                2,
            ]
        else:
            assert texts == ["TypeError"] * 3


def test_prometheus_tells_the_models_apart(app):
    def completed():
        text = requests.get(app.ray.metrics_url, headers=app.ray.headers, timeout=60).text
        series = re.findall(
            r'^ray_ewsjf_requests_total{(.*outcome="completed".*)} (\S+)', text, re.M
        )
        return {re.search(r'model="(\w+)"', labels)[1]: round(float(n)) for labels, n in series}

    counts = {
        name: own["outcomes"].get("completed", 0) for name, own in app.status()["models"].items()
    }
    wait_until(lambda: completed() == counts)
