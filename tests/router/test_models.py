"""Several models behind one address, with simulated servers as their engines."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import anthropic
import openai
import pytest
import requests
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app as cli
from ewsjf_ray.config import load_settings
from ewsjf_ray.engines.layout import settle_all
from ewsjf_ray.models import by_model, overridden
from tests.harness import free_port, simulated_engine, wait_until
from tests.harness.in_process import in_process
from tests.harness.operating import ADMIN, ADMIN_KEY

HELLO = [{"role": "user", "content": "Hello"}]
LOAD, UNLOAD = "/v1/load_lora_adapter", "/v1/unload_lora_adapter"
PAGE = "https://page.example"


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("EWSJF_ADMIN_KEY", ADMIN_KEY)
        names = (["org/big", "big"], ["org/big", "big"], ["small"])
        servers = [
            stack.enter_context(simulated_engine("--served-model-name", *each)) for each in names
        ]
        late_port = free_port()
        urls = [*(server.url for server in servers), f"http://127.0.0.1:{late_port}"]
        one_at_a_time = {"max-num-seqs": 1, "allowed-origins": [PAGE]}
        models = [
            {"model": "org/big", "urls": [*urls[:2], urls[3]], "slo": {"ttft": "1m"}},
            {"model": "small", "urls": [urls[2]], "vllm_args": one_at_a_time},
            {"model": "broken", "urls": [f"http://127.0.0.1:{free_port()}"]},
        ]
        args = {"models": [model | {"backend": "external"} for model in models]}
        args["state_dir"] = str(tmp_path_factory.mktemp("state"))
        app = stack.enter_context(in_process(args, routers=2, engines=3))
        app.engine_urls, app.late_port = urls, late_port
        yield app


def chat(app, model, tokens=2):
    return app.openai().chat.completions.create(model=model, messages=HELLO, max_tokens=tokens)


def listed(url):
    return [entry["id"] for entry in requests.get(f"{url}/v1/models").json()["data"]]


def test_calls_go_by_the_model_and_its_aliases(app):
    assert listed(app.url) == ["org/big", "big", "small"]
    served = [chat(app, name).model for name in ("org/big", "big", "small")]
    assert served == ["org/big", "org/big", "small"]
    assert app.post("/v1/chat/completions", json={"messages": HELLO}).json()["model"] == "org/big"
    client = anthropic.Anthropic(base_url=app.urls[1], api_key="none", max_retries=0)
    assert client.messages.count_tokens(model="small", messages=HELLO).input_tokens == 1


def test_an_unknown_model_gets_vllms_404(app):
    with pytest.raises(openai.NotFoundError, match="The model `other` does not exist") as raised:
        chat(app, "other")
    assert raised.value.body.items() >= {"type": "NotFoundError", "code": 404}.items()
    assert app.post("/tokenize", json={"model": "other", "prompt": "a"}).status_code == 404


def test_a_model_that_is_overloaded_or_down_stops_no_other(app):
    body = {"model": "small", "prompt": "a", "max_tokens": 4000, "stream": True}
    with ThreadPoolExecutor() as pool:
        with app.post("/v1/completions", json=body, stream=True):
            waiter = pool.submit(chat, app, "small")
            wait_until(lambda: app.status()["waiting"] == 1)
            assert chat(app, "big").choices
            assert app.post("/v1/completions", json=body | {"model": "broken"}).status_code == 503
            assert [own["waiting"] for own in app.status()["models"].values()] == [0, 1, 0]
        assert waiter.result().choices
    assert app.get("/health").ok


def test_each_model_has_its_own_policy_slo_and_folder(app):
    def ewsjf(*words):
        return CliRunner().invoke(cli, [*words, "--url", app.url])

    assert ewsjf("policy", "set", "admission.long_share=0.6", "--model", "big").exit_code == 0
    statuses = app.status()["models"]
    assert [own["policy_version"] for own in statuses.values()] == [2, 1, 1]
    assert [bool(own["slo"]) for own in statuses.values()] == [True, False, False]
    assert app.get("/ewsjf/status?model=big").json()["model"] == "org/big"
    assert len({own.state_dir for own in by_model(app.settings).values()}) == 3

    unnamed = ewsjf("policy", "show")
    assert unnamed.exit_code == 2
    assert "org/big, small, broken" in " ".join(unnamed.stderr.split())
    assert all(
        f"{name}: 0 waiting" in ewsjf("status").stdout for name in ("big", "small", "broken")
    )
    assert "big" not in ewsjf("status", "--model", "small").stdout


def test_a_browser_may_call_from_an_allowed_origin_only_and_never_our_own_routes(app):
    def preflight(origin, path="/v1/chat/completions"):
        asked = {"origin": origin, "access-control-request-method": "POST"}
        return app.request("OPTIONS", path, headers=asked)

    assert preflight(PAGE).headers["access-control-allow-origin"] == PAGE
    assert preflight("https://other.example").status_code == 400
    refused = app.post("/v1/completions", json={"model": "other"}, headers={"origin": PAGE})
    assert refused.headers["access-control-allow-origin"] == PAGE
    for own in (
        preflight(PAGE, "/ewsjf/policy"),
        app.get("/ewsjf/status", headers={"origin": PAGE}),
    ):
        assert "access-control-allow-origin" not in own.headers


def test_an_adapter_is_loaded_on_every_engine_on_a_late_one_and_after_a_restart(app):
    def change(path, name="sql", headers=ADMIN):
        body = {"lora_name": name, "lora_path": "/adapters/sql"}
        return app.post(f"{path}?model=big", json=body, headers=headers)

    assert change(LOAD, headers={}).status_code == 401
    assert change(LOAD).text == "Success: LoRA adapter 'sql' added successfully."
    assert (change(LOAD).status_code, change(LOAD, "small").status_code) == (400, 409)
    assert all("sql" in listed(url) for url in (*app.engine_urls[:2], *app.urls))
    assert chat(app, "sql").model == "sql"

    app.run(app.manager.stop())
    app.run(app.start_manager())
    with simulated_engine("--served-model-name", "org/big", port=app.late_port) as late:
        wait_until(lambda: len(app.status()["models"]["org/big"]["engines"]) == 3)
        assert "sql" in listed(late.url)
        assert change(UNLOAD).ok
        assert not any("sql" in listed(url) for url in (late.url, *app.engine_urls[:2], app.url))
        assert change(UNLOAD).status_code == 404


def test_an_adapter_that_one_engine_was_given_is_listed_and_served_there(app):
    requests.post(app.engine_urls[1] + LOAD, json={"lora_name": "own"}).raise_for_status()
    wait_until(lambda: "own" in listed(app.url), 10)
    assert {chat(app, "own").model for _ in range(6)} == {"own"}


def settled(models, gpus):
    return settle_all(load_settings({"models": models}), gpus, quiet=True)


@pytest.mark.parametrize(
    ("models", "cause"),
    [
        (
            [{"model": "a", "replicas": 3}, {"model": "b", "vllm_args": {"tp": 2}}],
            r"3 x 1 for a \+ 1 x 2 for b = 5 GPUs, and there are 4",
        ),
        ([{"model": "a"}, {"model": "a"}], "models.1: the name 'a' is taken by models.0"),
        ([{"model": "a"}, {"model": "b", "vllm_args": {"port": 1}}], r"models\.1\.vllm_args\.port"),
        ([{"replicas": 1}], r"models\.0\.model: Field required"),
        (
            [{"model": n, "vllm_args": {"allowed-origins": json.dumps([n])}} for n in "ab"],
            "allowed-origins must not differ",
        ),
    ],
)
def test_models_that_cannot_run_together_are_refused_with_the_cause(models, cause):
    with pytest.raises(ValueError, match=cause):
        settled(models, [4])


def test_engine_and_models_exclude_each_other():
    with pytest.raises(ValueError, match="engine and models are both set"):
        load_settings({"engine": {"replicas": 2}, "models": [{"model": "a"}]})


def test_a_list_of_one_model_is_as_engine_is():
    (name, own), *others = by_model(settled([{"model": "a"}], [4])).items()
    assert (name, own.state_dir, own.engine.replicas, others) == ("", "ewsjf_state", 4, [])


def test_user_config_changes_a_models_slo_and_not_its_replicas():
    deployed = settled([{"model": "a", "slo": {"tpot": 1}}, {"model": "b"}], [4])
    changed = overridden(
        deployed, {"slo": {"ttft": 9}, "models": [{"model": "a", "slo": {"ttft": 2}}]}
    )
    assert [(s.slo.ttft, s.slo.tpot) for s in by_model(changed).values()] == [(2, 1), (9, None)]
    with pytest.raises(ValueError, match="replicas: can be set only in args"):
        overridden(deployed, {"models": [{"model": "a", "replicas": 2}]})
