"""Real vLLM on the CPU, under `serve run`."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anthropic
import openai
import pytest
import requests

from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_ENV, KEY_HEADER
from tests.engines.replicas import metrics_url, open_call, server_url
from tests.harness import cpu_vllm, engine_metrics, serve_run, wait_until
from tests.harness.in_process import in_process
from tests.harness.processes import is_alive
from tests.router.streams import APIS, body_for, cued, events_of
from tests.router.unreliable import UnreliableEngines

MODEL = "tiny"
CONTEXT = 1024
KEYS = {"EWSJF_API_KEY": "key-of-a-client", "EWSJF_ADMIN_KEY": "key-of-the-admin"}
QUESTION = [{"role": "user", "content": "What is the capital of France?"}]
CHAT = {"model": MODEL, "messages": QUESTION, "max_tokens": 12, "temperature": 0}

pytestmark = [pytest.mark.timeout(1200), pytest.mark.filterwarnings("ignore:deprecated")]


@pytest.fixture(scope="module")
def app():
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    engine["env"] = {"VLLM_CPU_KVCACHE_SPACE": "1"}
    engine["vllm_args"] = {
        "served_model_name": MODEL,
        "max-model-len": CONTEXT,
        "max-num-batched-tokens": 512,
        "enable-auto-tool-choice": True,
        "tool-call-parser": "hermes",
    }
    with serve_run({"engine": engine}, env=KEYS, wait=False) as app:
        app.wait_until_ready(timeout=1000)
        wait_until(lambda: app.status()["tokenizer"] == "exact")
        yield app


@pytest.fixture(scope="module")
def server(app):
    return app.engine_server(*app.engine_ids())


def test_one_line_gives_the_addresses(app):
    line = f"Ready: {MODEL} at {app.url}/v1, and the live page at {app.url}/ewsjf/ui"
    wait_until(lambda: line in app.ray.head.output())


def test_the_openai_client_gets_real_text_streamed_and_not(app):
    chat = app.openai().chat.completions
    whole = chat.create(**CHAT).choices[0].message.content
    streamed = "".join(c.choices[0].delta.content or "" for c in chat.create(**CHAT, stream=True))
    assert "Paris" in whole
    assert "Paris" in streamed
    assert [model.id for model in app.openai().models.list()] == [MODEL]


@pytest.mark.parametrize(
    "fields",
    [
        {"messages": QUESTION},
        {"messages": [{"role": "system", "content": "请用中文回答。"}, *QUESTION]},
        {"messages": [*QUESTION, {"role": "assistant", "content": "Paris."}, *QUESTION]},
        {"messages": [{"role": "user", "content": [{"type": "text", "text": "Hello there"}]}]},
        {"messages": [*QUESTION, {"role": "developer", "content": "Be brief."}, *QUESTION]},
        {"prompt": "The capital of France is"},
        {"prompt": ["a", "naïve 🙂 b"], "n": 3},
        {"prompt": [1, 2], "n": 3},
        {"prompt": [[1], [2]], "n": 3},
    ],
)
def test_our_prompt_count_is_vllms(app, fields):
    path = "/v1/chat/completions" if "messages" in fields else "/v1/completions"
    response = app.post(path, json={"model": MODEL, "max_tokens": 1, **fields})
    counted = int(response.headers["x-ewsjf-prompt-tokens"])
    assert counted == response.json()["usage"]["prompt_tokens"]


def test_claude_codes_turns_are_counted_as_vllm_counts_them_and_hit(app):
    call = {"type": "tool_use", "id": "1", "name": "read", "input": {"path": "a.txt"}}
    result = {"type": "tool_result", "tool_use_id": "1", "content": "Paris is large. " * 10}
    turn = [{"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
    before, cached = app.status()["cached_prompt_tokens"], 0
    for number in range(2):
        texts = (f"x-anthropic-billing-header: n={number};", "You write code. " * 80, "Be brief.")
        body = {"model": MODEL, "max_tokens": 1, "messages": QUESTION + turn * (number + 1)}
        body |= {"system": [{"type": "text", "text": text} for text in texts]}
        response = app.post("/v1/messages", json=body | {"truncate_prompt_tokens": 1})
        usage = response.json()["usage"]
        parts = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
        counted = sum(usage.get(part) or 0 for part in parts)
        assert int(response.headers["x-ewsjf-prompt-tokens"]) == counted
        cached += usage.get("cache_read_input_tokens") or 0
    assert cached >= 384
    wait_until(lambda: app.status()["cached_prompt_tokens"] == before + cached)
    wait_until(lambda: app.status()["cache"]["real_hit_share"])


def test_the_responses_api_and_the_anthropic_sdk_work(app):
    call = {"model": MODEL, "input": QUESTION, "max_output_tokens": 16, "temperature": 0}
    assert "Paris" in app.openai().responses.create(**call).output_text
    events = app.openai().responses.create(**call, stream=True)
    assert "Paris" in "".join(e.delta for e in events if e.type == "response.output_text.delta")

    client = anthropic.Anthropic(base_url=app.url, api_key=app.api_key, max_retries=0)
    call = {"model": MODEL, "messages": QUESTION, "max_tokens": 12}
    call["extra_body"] = {"temperature": 0}
    assert "Paris" in client.messages.create(**call).content[0].text
    with client.messages.stream(**call) as stream:
        assert "Paris" in stream.get_final_text()


def test_options_reach_vllm_unchanged(app):
    function = {"name": "weather", "parameters": {"type": "object", "properties": {}}}
    tool_call = {"id": "1", "type": "function", "function": {"name": "weather", "arguments": "{}"}}
    messages = [
        *QUESTION,
        {"role": "assistant", "content": None, "tool_calls": [tool_call]},
        {"role": "tool", "tool_call_id": "1", "content": "sunny"},
    ]
    options = {"logprobs": True, "top_logprobs": 2, "top_k": 1, "made_up": 1, "max_tokens": "2"}
    options |= {"tools": [{"type": "function", "function": function}], "ignore_eos": True}
    response = app.post("/v1/chat/completions", json=CHAT | options | {"messages": messages})
    tokens = response.json()["choices"][0]["logprobs"]["content"]
    assert [len(token["top_logprobs"]) for token in tokens] == [2, 2]


@pytest.mark.parametrize("asked", [True, False])
def test_true_counts_are_recorded_and_usage_goes_to_those_who_ask(app, asked):
    before = app.status()["output_tokens"]
    options = {"stream_options": {"include_usage": True}} if asked else {}
    call = CHAT | options | {"max_tokens": 3, "extra_body": {"ignore_eos": True}}
    chunks = list(app.openai().chat.completions.create(**call, stream=True))
    assert [chunk.usage.completion_tokens for chunk in chunks if chunk.usage] == [3] * asked
    wait_until(lambda: app.status()["output_tokens"] == before + 3)


def test_prompts_over_the_context_get_vllms_own_400_and_cost_nothing(app):
    before = app.status()
    client = app.openai()
    for _ in range(50):
        with pytest.raises(openai.BadRequestError, match=f"context length is {CONTEXT}"):
            client.completions.create(model=MODEL, prompt=[7] * (CONTEXT + 1), stream=True)
    assert app.status()["retries"] == before["retries"]
    assert app.engine_ids() == {engine["id"] for engine in before["engines"]}


def test_cancelling_a_call_spares_another_with_the_same_request_id(app):
    call = CHAT | {"stream": True, "extra_headers": {"X-Request-Id": "shared"}}
    call["extra_body"] = {"ignore_eos": True}
    first = app.openai().chat.completions.create(**call | {"max_tokens": 900})
    second = app.openai().chat.completions.create(**call)
    next(first)
    first.close()
    assert list(second)[-1].choices[0].finish_reason == "length"


@pytest.mark.parametrize("stream", [True, False])
def test_a_hang_up_stops_vllm(app, server, stream):
    def metric(name):
        return engine_metrics(metrics_url(server))[f"vllm:{name}"]

    before = metric("generation_tokens_total")
    body = CHAT | {"max_tokens": 900, "ignore_eos": True, "stream": stream}
    with open_call(app, "/v1/chat/completions", body):
        wait_until(lambda: metric("generation_tokens_total") > before + 3)
    wait_until(lambda: metric("num_requests_running") == app.status()["in_flight"] == 0)
    assert metric("generation_tokens_total") - before < 900


def test_a_stream_that_is_resumed_is_the_same_as_an_unbroken_one(server, tmp_path):
    def stream(path, cue):
        body = body_for(path, "Go on with this story: Once upon a", 10, model=MODEL, temperature=0)
        return events_of(app.post(path, json=body, headers=cued(cue)))

    key = {KEY_HEADER: server.environ()[KEY_ENV]}
    with UnreliableEngines(server_url(server), key) as engines:
        args = {"engine": {"backend": "external", "urls": engines.urls}, "state_dir": str(tmp_path)}
        with in_process(args, engines=2) as app, ThreadPoolExecutor(2 * len(APIS)) as pool:
            unbroken = pool.map(partial(stream, cue=""), APIS)
            broken = pool.map(partial(stream, cue="die 7"), APIS)
            assert list(broken) == list(unbroken)
            wait_until(lambda: app.status()["retries"] >= len(APIS))


def test_the_capacity_is_what_vllm_chose(app, server):
    key = {KEY_HEADER: server.environ()[KEY_ENV]}
    limits = requests.get(f"{server_url(server)}/ewsjf/limits", headers=key).json()
    (engine,) = app.status()["engines"]
    assert limits["max_num_batched_tokens"] == 512
    assert (limits["async_scheduling"], limits["host_kv_tokens"]) == (False, 0)
    assert engine["max_num_seqs"] == limits["max_num_seqs"]
    assert f"KV cache size: {engine['kv_capacity']:,} tokens" in app.ray.head.output()


def test_only_the_router_can_call_vllm_on_any_path(app, server):
    url, key = server_url(server), server.environ()[KEY_ENV]
    paths = requests.get(f"{url}/openapi.json", headers={KEY_HEADER: key}).json()["paths"]
    assert "/invocations" in paths
    for path in [*paths, "/metrics", "/docs", "/ewsjf/limits"]:
        for method in ("GET", "POST", "OPTIONS"):
            response = requests.request(method, url + path, headers=app.headers, json=CHAT)
            assert response.status_code == 401, (method, path)

    assert key not in " ".join(server.cmdline()) + app.ray.head.output()
    assert not set(KEYS.values()) & set(server.environ().values())


def test_vllm_ends_with_a_replica_that_is_killed_outright(server):
    """Last, as it leaves no engine."""
    processes = [server, *server.children(recursive=True)]
    assert any("EngineCore" in " ".join(process.cmdline()) for process in processes)
    server.parent().kill()
    wait_until(lambda: not any(map(is_alive, processes)), timeout=60)
