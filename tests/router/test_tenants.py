"""Several teams behind two Routers: their limits, their usage, and what each may see."""

import base64
import csv
import hashlib
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import openai
import pytest
import requests
from typer.testing import CliRunner

from ewsjf_ray.cli.explain import CAUSES
from ewsjf_ray.cli.main import app as cli
from ewsjf_ray.queue_manager.stats.record import Delay
from ewsjf_ray.scheduling.request import Wait
from tests.harness import wait_until
from tests.harness.in_process import in_process
from tests.router.rig import CHAT, bearer, chat
from tests.router.scripted_engine import MODEL, PROMPT_TOKENS, ScriptedEngines

ADMIN, GATEWAY = "admin-key", "gateway-key"
REPLY_TOKENS = 6
_numbers = count()


def key_entry(key, **fields):
    return {"sha256": hashlib.sha256(key.encode()).hexdigest(), **fields}


@pytest.fixture(scope="module")
def app(tmp_path_factory, model_folder):
    with ScriptedEngines() as engines, pytest.MonkeyPatch.context() as patch:
        patch.setenv("EWSJF_ADMIN_KEY", ADMIN)
        engine = {"backend": "external", "urls": engines.urls[:1], "tokenizer": str(model_folder)}
        keys = [key_entry(name, tenant=name) for name in ("red", "blue")]
        access = {"keys": [*keys, key_entry(GATEWAY, gateway=True)]}
        args = {
            "engine": engine | {"vllm_args": {"max-num-seqs": 2}},
            "access": access | {"request_log": {"path": "requests.jsonl"}},
            "slo": {"ttft": "1m"},
            "state_dir": str(tmp_path_factory.mktemp("state")),
        }
        with in_process(args, routers=2, engines=1) as app:
            app.engines, app.headers = engines, bearer(ADMIN)
            yield app


class Team:
    """A tenant of its own for each test, which the gateway names."""

    def __init__(self, app):
        self.app, self.name = app, f"team{next(_numbers)}"
        self.headers = bearer(GATEWAY, x_llm_d_inference_fairness_id=self.name)

    def post(self, body, router=0, **headers):
        url = self.app.urls[router] + CHAT
        return requests.post(url, json=body, headers=self.headers | headers, stream=body["stream"])

    def get(self, path, **params):
        return self.app.get(path, headers=self.headers, params=params)

    def usage(self, requests):
        def counted():
            rows = self.get("/ewsjf/usage").json()["usage"]
            return rows if rows and rows[0]["requests"] == requests else None

        (row,) = wait_until(counted, 10)
        return row

    @contextmanager
    def limited(self, **limits):
        self._configure({"access": {"tenant_limits": {self.name: limits}}})
        wait_until(lambda: self.app.manager.quotas.status(self.name, time.monotonic()) is not None)
        yield
        self._configure({})

    def _configure(self, user_config):
        for router in self.app.routers:
            self.app.run(router.configure(user_config))


@pytest.fixture
def team(app):
    return Team(app)


def ewsjf(app, *args):
    return CliRunner().invoke(cli, [*args, "--url", app.url], env={"COLUMNS": "200"})


def test_a_limit_holds_across_routers_and_touches_no_other_team(app, team, fits_openai):
    with team.limited(requests_per_minute=4):
        replies = [team.post(chat(), router=number % 2) for number in range(6)]
        assert [reply.status_code for reply in replies] == [200] * 4 + [429] * 2
        left = [reply.headers["x-ratelimit-remaining-requests"] for reply in replies]
        assert left == list("321000")
        assert 10 < int(replies[-1].headers["retry-after"]) <= 15
        fits_openai(replies[-1].json(), "ErrorResponse")
        assert Team(app).post(chat()).ok
    assert team.usage(requests=4)
    (row,) = wait_until(lambda: team.get("/ewsjf/status").json()["tenants"])
    assert (row["completed"], row["slo_attainment"]) == (4, 1)


def test_the_openai_client_backs_off_by_itself_and_then_gets_through(app, team):
    client = openai.OpenAI(base_url=f"{app.url}/v1", api_key=GATEWAY, default_headers=team.headers)
    call = {"model": MODEL, "messages": chat()["messages"]}
    with team.limited(tokens_per_minute=60_000):
        assert team.post(chat(tokens=30_100)).ok
        team.usage(requests=1)
        reply = client.with_options(max_retries=1).chat.completions.with_raw_response.create(**call)
        assert reply.retries_taken == 1
        with pytest.raises(openai.BadRequestError, match="can never fit"):
            client.chat.completions.create(**call, max_tokens=60_000)


def test_an_open_request_holds_its_place_until_its_client_leaves_and_is_billed(app, team):
    with team.limited(open_requests=1):
        with team.post(chat(stream=True, name=team.name, hold_at=2)) as held:
            events = held.iter_lines(1)
            assert sum(bool(next(events)) for _ in range(4)) == 2
            refused = team.post(chat(), router=1)
            assert refused.headers["x-ewsjf-reason"] == "too_many_open_requests"
        row = team.usage(requests=1)
        assert (row["output_tokens"], row["estimated_requests"]) == (2, 1)
        assert team.post(chat(), router=1).ok


def test_a_team_neither_sees_nor_gets_a_model_that_it_may_not_use(team):
    for models, status in ((["another"], 403), ([MODEL], 200)):
        with team.limited(models=models):
            wait_until(lambda status=status: team.post(chat()).status_code == status, 10)
            assert len(team.get("/v1/models").json()["data"]) == (status == 200)


def test_usage_is_the_engines_count_in_a_table_json_and_csv(app, team):
    for stream in (False, True):
        assert team.post(chat(500, stream=stream), router=stream).content
    assert team.post(chat(status=400)).status_code == 400
    assert team.usage(requests=2) == {
        "tenant": team.name,
        "model": MODEL,
        "requests": 2,
        "prompt_tokens": 2 * PROMPT_TOKENS,
        "cached_prompt_tokens": 0,
        "output_tokens": 2 * REPLY_TOKENS,
        "estimated_requests": 0,
    }
    usage = ["usage", "--tenant", team.name, "--since", "2020-01-01T10:00+02:00"]
    assert ewsjf(app, *usage).stdout.split()[-6:] == [team.name, MODEL, "2", "22", "0", "12"]
    assert json.loads(ewsjf(app, *usage, "--json").stdout)["usage"] == [team.usage(2)]
    (row,) = csv.DictReader(ewsjf(app, *usage, "--csv").stdout.splitlines())
    assert row == {name: str(value) for name, value in team.usage(2).items()}
    assert team.get("/ewsjf/usage", until=time.time() - 600).json()["usage"] == []
    assert team.get("/ewsjf/usage", since=time.time() + 600).json()["usage"] == []


@pytest.mark.parametrize(
    "query",
    ["since=yesterday", "until=nan", "since=1798130177123", "period=week", "start=1", "since="],
)
def test_a_wrong_question_about_usage_is_refused_by_name(app, query):
    refused = app.get(f"/ewsjf/usage?{query}")
    assert refused.status_code == 400
    assert query.partition("=")[0] in refused.json()["error"]["message"]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_tenants_name_is_billed_as_it_is_spelt(team, encoding):
    team.headers["x-llm-d-inference-fairness-id"] = f"équipe {team.name}".encode(encoding)
    assert team.post(chat()).ok
    assert team.usage(requests=1)["tenant"] == f"équipe {team.name}"


def test_a_key_reveals_no_other_tenant(app):
    for key in ("red", "blue"):
        assert app.post(CHAT, json=chat(), headers=bearer(key, x_request_id=f"of-{key}")).ok
    app.post(CHAT, json=chat(), headers=bearer("blue", x_request_id="of-red"))
    wait_until(lambda: app.get("/ewsjf/requests/of-red").json().get("tenant") == "blue")
    app.run(app.routers[0].configure({"access": {"tenant_limits": {"blue": {"typo": 1}}}}))

    def as_red(path):
        return app.get(path, headers=bearer("red"))

    for path in ("/ewsjf/status", "/ewsjf/usage", "/ewsjf/requests/of-red"):
        assert '"red"' in as_red(path).text and "blue" not in as_red(path).text
    assert as_red("/ewsjf/requests/of-blue").status_code == 404
    assert as_red("/ewsjf/usage?tenant=blue").status_code == 403
    password = {"Authorization": "Basic " + base64.b64encode(f":{ADMIN}".encode()).decode()}
    assert "blue" in app.get("/ewsjf/status", headers=password).json()["settings_error"]
    assert app.get("/ewsjf/usage", headers=password).status_code == 401
    app.run(app.routers[0].configure({}))


def test_explain_names_the_cause_of_a_wait_and_the_log_holds_no_text_or_key(app, team):
    blockers = [team.post(chat(stream=True, name=team.name, hold_at=1)) for _ in range(2)]
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(team.post, chat("a secret question", stream=True), 1)
        wait_until(lambda: app.status()["waiting"] == 1)
        time.sleep(0.2)
        app.engines.released.add(team.name)
        assert all(reply.content for reply in (*blockers, waiter.result()))
    request_id = waiter.result().headers["x-request-id"]
    team.usage(requests=3)

    record = team.get(f"/ewsjf/requests/{request_id}").json()
    assert record["waits"]["room"] >= 0.2
    assert sum(record["waits"].values()) == pytest.approx(record["wait_s"], abs=0.025)
    assert team.get("/ewsjf/status").json()["slowest"][0] == record
    words = ewsjf(app, "explain", request_id).stdout
    assert "no engine had room" in words and "It met its SLO" in words
    assert request_id in ewsjf(app, "status").stdout
    assert "No recent request" in ewsjf(app, "explain", "un/known?").stderr

    app.run(app.manager.ledger.store())
    with open(f"{app.settings.state_dir}/requests.jsonl") as file:
        log = file.read()
    assert app.get(f"/ewsjf/requests/{request_id}").json() in map(json.loads, log.splitlines())
    assert "secret" not in log and GATEWAY not in log
    simulated = CliRunner().invoke(cli, ["simulate", file.name, "--json"])
    assert simulated.exit_code == 0, simulated.output


def test_explain_has_words_for_every_cause():
    assert CAUSES.keys() == {*Wait, *Delay}


def test_health_fails_once_there_is_no_manager_to_admit_anything(app, monkeypatch):
    monkeypatch.setattr("ewsjf_ray.router.manager_client.RESTART_S", 0)
    app.run(app.manager.stop())
    wait_until(lambda: app.get("/health").headers.get("x-ewsjf-reason") == "no_queue_manager")
    app.run(app.start_manager())
    wait_until(lambda: app.get("/health").ok and app.status()["routers"] == 2)


def test_a_restart_of_the_manager_loses_no_usage_and_no_open_place(app, team):
    with team.limited(open_requests=1):
        assert team.post(chat()).ok
        team.usage(requests=1)
        held = team.post(chat(stream=True, name=team.name, hold_at=1))
        app.run(app.manager.stop())
        app.run(app.start_manager())
        wait_until(lambda: app.status().items() >= {"routers": 2, "in_flight": 1}.items())
        assert team.post(chat(), router=1).status_code == 429
        app.engines.released.add(team.name)
        assert held.content
        assert team.usage(requests=2)["output_tokens"] == 2 * REPLY_TOKENS
