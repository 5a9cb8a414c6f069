"""One real vLLM on the CPU, with two data-parallel ranks, LoRA, and the routes for sleep."""

import re

import pytest
import requests

from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_ENV, KEY_HEADER
from ewsjf_ray.vllm_api.readings import parse_reading
from tests.engines.replicas import ENGINE_HEADER, metrics_url, open_call, server_url
from tests.harness import cpu_vllm, serve_run, wait_until

PROMPT_TOKENS = 300

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def app():
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    engine["env"] = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_SERVER_DEV_MODE": "1"}
    engine["vllm_args"] = {
        "served-model-name": "tiny",
        "max-model-len": 1024,
        "max-num-seqs": 1,
        "data-parallel-size": 2,
        "enable-lora": True,
    }
    with serve_run({"engine": engine}, wait=False) as app:
        app.wait_until_ready(timeout=1000)
        yield app


@pytest.fixture(scope="module")
def server(app):
    (replica,) = app.replicas("Engine")
    return app.engine_server(replica["replica_id"])


def call_with(token, max_tokens=1):
    return {"prompt": [token] * PROMPT_TOKENS, "max_tokens": max_tokens, "ignore_eos": True}


def test_each_rank_is_an_engine_with_its_own_size(app):
    stated = re.findall(r"KV cache size: ([\d,]+) tokens", app.ray.head.output())
    engines = {each["id"][-5:]: each["kv_capacity"] for each in app.status()["engines"]}
    assert engines == dict.fromkeys(("rank0", "rank1"), int(stated[0].replace(",", "")))


def test_a_prompt_returns_to_the_rank_that_has_it_cached(app, server):
    def prompt_tokens_by_rank():
        ranks = parse_reading(requests.get(f"{metrics_url(server)}/metrics").text).ranks
        return [ranks[rank].prompt_tokens for rank in (0, 1)]

    # A rank has one sequence, so the second prompt must take the other.
    with open_call(app, "/v1/completions", call_with(7, max_tokens=700) | {"stream": True}):
        wait_until(lambda: any(prompt_tokens_by_rank()))
        other_rank = app.post("/v1/completions", json=call_with(8)).headers[ENGINE_HEADER]
    wait_until(lambda: app.status()["in_flight"] == 0)

    for token in (8, 7):
        again = app.post("/v1/completions", json=call_with(token))
        assert (again.headers[ENGINE_HEADER] == other_rank) == (token == 8)
        assert again.json()["usage"]["prompt_tokens_details"]["cached_tokens"] == 256
    wait_until(lambda: prompt_tokens_by_rank() == [2 * PROMPT_TOKENS] * 2)


def test_a_server_that_is_asleep_gets_no_call_until_it_wakes(app, server):
    key = {KEY_HEADER: server.environ()[KEY_ENV]}
    requests.post(f"{server_url(server)}/sleep", headers=key).raise_for_status()
    (down,) = wait_until(lambda: app.status()["engines_down"])
    assert down["state"] == "asleep"
    wait_until(lambda: app.get("/health").status_code == 503)
    assert app.post("/v1/completions", json=call_with(9)).status_code == 503

    requests.post(f"{server_url(server)}/wake_up", headers=key).raise_for_status()
    wait_until(lambda: app.post("/v1/completions", json=call_with(9)).ok)
    assert len(app.engine_ids()) == 2
