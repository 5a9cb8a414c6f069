"""Two teams on real CPU vLLM, behind two Routers under `serve run`."""

import json
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app as cli
from tests.batches.on_vllm import run_a_batch_through_kills
from tests.engines.replicas import metrics_url
from tests.harness import cpu_vllm, engine_metrics, serve_run, wait_until

MODEL = "tiny"
KEYS = {"RED_KEY": "red-key", "BLUE_KEY": "blue-key", "EWSJF_ADMIN_KEY": "admin-key"}
TOKENS_PER_MINUTE = 400
SYSTEM = {"role": "system", "content": "You answer in a few words. " * 40}

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def app():
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    engine["env"] = {"VLLM_CPU_KVCACHE_SPACE": "1"}
    engine["vllm_args"] = {"served-model-name": MODEL, "max-model-len": 1024, "max-num-seqs": 1}
    access = {
        "keys": [{"env": "RED_KEY", "tenant": "red"}, {"env": "BLUE_KEY", "tenant": "blue"}],
        "tenant_limits": {"red": {"tokens_per_minute": TOKENS_PER_MINUTE}},
    }
    args = {"engine": engine, "access": access, "router": {"replicas": 2}}
    with serve_run(args, env=KEYS, wait=False) as app:
        app.headers = {"Authorization": f"Bearer {KEYS['EWSJF_ADMIN_KEY']}"}
        app.wait_until_ready(timeout=1000)
        wait_until(lambda: app.status()["routers"] == 2)
        yield app


def chat_as(app, team, **options):
    client = openai.OpenAI(base_url=f"{app.url}/v1", api_key=f"{team}-key", max_retries=0)
    messages = [SYSTEM, {"role": "user", "content": "What is the capital of France?"}]
    call = {"model": MODEL, "messages": messages, "max_tokens": 4} | options
    return client.chat.completions.with_raw_response.create(**call, extra_body={"ignore_eos": True})


def ewsjf(app, *args):
    result = CliRunner().invoke(cli, [*args, "--url", app.url], env=KEYS)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_one_team_hits_its_quota_while_another_is_unaffected(app):
    chat_as(app, "blue")  # vLLM's first call is slow, and the quota would refill meanwhile.
    with pytest.raises(openai.RateLimitError, match="400 tokens per minute") as refused:
        for _ in range(10):
            chat_as(app, "red")
    assert 0 < int(refused.value.response.headers["retry-after"]) <= 60
    for _ in range(4):
        assert "x-ratelimit-limit-tokens" not in chat_as(app, "blue").headers


def test_explain_names_the_cause_for_a_request_that_was_made_to_wait(app):
    running = chat_as(app, "blue", stream=True, max_tokens=60).parse()
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(chat_as, app, "blue")
        wait_until(lambda: app.status()["waiting"] == 1)
        assert list(running)[-1].choices[0].finish_reason == "length"
        request_id = waiter.result().headers["x-request-id"]
    wait_until(lambda: app.get(f"/ewsjf/requests/{request_id}").ok)
    words = ewsjf(app, "explain", request_id)
    longest_cause = next(line for line in words.splitlines() if line.startswith("  "))
    assert "no engine had room" in longest_cause


def test_usage_matches_vllms_own_counters(app):
    """It covers the calls above: streamed and not, cached, and refused."""
    url = metrics_url(app.engine_server(*app.engine_ids()))
    metric_of = {
        "requests": "request_success",
        "prompt_tokens": "prompt_tokens",
        "cached_prompt_tokens": "prefix_cache_hits",
        "output_tokens": "generation_tokens",
    }
    wait_until(lambda: app.status()["in_flight"] == 0)
    rows, metrics = json.loads(ewsjf(app, "usage", "--json"))["usage"], engine_metrics(url)
    assert {row["tenant"]: row["estimated_requests"] for row in rows} == {"blue": 0, "red": 0}
    for name, metric in metric_of.items():
        assert sum(row[name] for row in rows) == metrics[f"vllm:{metric}_total"] > 0, name


def test_every_line_of_a_batch_comes_back_once_after_the_manager_and_a_router_are_killed(app):
    client = openai.OpenAI(base_url=f"{app.url}/v1", api_key="blue-key", max_retries=0)
    run_a_batch_through_kills(app, client, MODEL)
