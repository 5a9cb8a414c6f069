"""The admin routes over real HTTP, and the commands that call them or read files."""

import json

import pytest
import requests
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app as cli
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import dotted
from tests.harness import free_port, wait_until
from tests.harness.in_process import in_process
from tests.harness.operating import ADMIN, ADMIN_KEY


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    engine = {"backend": "external", "urls": [f"http://127.0.0.1:{free_port()}"]}
    state_dir = str(tmp_path_factory.mktemp("state"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EWSJF_ADMIN_KEY", ADMIN_KEY)
        patch.delenv("EWSJF_API_KEY", raising=False)
        with in_process({"engine": engine, "state_dir": state_dir}) as app:
            yield app.url


def put(url, body, **headers):
    return requests.put(f"{url}/ewsjf/policy", data=body, headers=ADMIN | headers, timeout=60)


def version(url):
    return requests.get(f"{url}/ewsjf/status", timeout=60).json()["policy_version"]


def ewsjf(*words, code=0, **options):
    result = CliRunner().invoke(cli, [str(word) for word in words], **options)
    assert result.exit_code == code, result.output
    return result


def test_status_shows_an_external_engine_that_is_down(url):
    wait_until(lambda: "external0 at http://127.0.0.1" in ewsjf("status", "--url", url).stdout)


def test_tune_names_a_cluster_that_does_not_answer_and_declines_too_few_requests_first():
    address = f"127.0.0.1:{free_port()}"
    assert (
        f"cannot reach the Ray cluster at {address}"
        in ewsjf("tune", "--address", address, code=1).stderr
    )
    declined = ewsjf("tune", "mixed", "--requests=100").stdout
    assert "too little data: 100 of 500" in declined and "Trial" not in declined


def test_tune_takes_a_model_and_a_gpu_with_a_trace_only():
    assert "--gpu goes with a trace" in ewsjf("tune", "--gpu=h100", code=2).stderr
    assert "both --model and --gpu" in ewsjf("tune", "mixed", "--gpu=h100", code=2).stderr


def test_what_get_gives_put_accepts_again_and_again(url):
    got, before = requests.get(f"{url}/ewsjf/policy", timeout=60), version(url)
    assert [put(url, got.content).json() for _ in range(2)] == [got.json()] * 2
    assert version(url) == before + 2
    stale = put(url, got.content, **{"If-Match": got.headers["ETag"]})
    assert (stale.status_code, stale.json()["error"]["code"]) == (412, "stale_version")
    assert put(url, got.content, **{"If-Match": f'"{before + 2}"'}).ok
    assert put(url, got.content, **{"If-Match": "soon"}).status_code == 400


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ('{"weights": {"urgency": {"slope": NaN}}}', "weights.urgency.slope"),
        ('{"weights": {"base": {"intercept": -1}}}', "weights.base.intercept"),
        ('{"admission": {"prefill_steps": 1e999}}', "admission.prefill_steps"),
        ('{"admission": {"short_tokens": 1%s}}' % ("0" * 400), "admission.short_tokens"),
        ('{"placement": {"patiense": 1}}', "placement.patiense: unknown key"),
        ('{"guard": {"share": 0}}', "guard: unknown key"),
        ('{"\\ud800": 1}', "Invalid policy"),
        ("[]", "Invalid policy"),
        ("", "not JSON"),
        ("[" * 100_000, "not JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_policy_is_refused_by_name_and_changes_nothing(url, body, named):
    before, reply = version(url), put(url, body)
    assert reply.status_code == 400
    assert named in reply.json()["error"]["message"]
    assert version(url) == before


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from([name for name, _ in dotted(Policy().model_dump())]),
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.lists(st.none()),
)
def test_no_value_gives_a_500(url, name, value):
    for key in reversed(name.split(".")):
        value = {key: value}
    assert put(url, json.dumps(value)).status_code in (200, 400)


def test_the_policy_commands(url, tmp_path):
    def policy(*words, **options):
        return ewsjf("policy", *words, "--url", url, **options)

    policy("set", "-", input="{}")
    (tmp_path / "saved.json").write_text(policy("show").stdout, encoding="utf-16")
    policy("set", "bidding.margin=0.85", "admission.lane=false", "weights.base.slope=1e-5")
    changed = Policy(
        bidding={"margin": 0.85}, admission={"lane": False}, weights={"base": {"slope": 1e-5}}
    )
    assert Policy.model_validate_json(policy("show").stdout) == changed
    policy("set", tmp_path / "saved.json")
    assert Policy.model_validate_json(policy("show").stdout) == Policy()
    policy("rollback")
    assert Policy.model_validate_json(policy("show").stdout) == changed

    policy("pin")
    assert "back to version" in policy("history").stdout
    assert json.loads(policy("history", "--json").stdout)["pinned"]
    policy("pin", "--off")
    assert "admission.lame: unknown key" in policy("set", "admission.lame=1", code=2).stderr
    assert "EWSJF_ADMIN_KEY" in policy("rollback", code=1, env={"EWSJF_ADMIN_KEY": "no"}).stderr


@pytest.mark.parametrize(
    "command",
    [
        "status",
        "bench",
        "calibrate",
        "policy show",
        "policy set a=1",
        "policy history",
        "policy rollback",
        "policy pin",
    ],
)
def test_every_command_takes_its_server_from_the_flag_or_else_the_environment(command):
    given, usual = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    options = {"code": 1, "env": {"EWSJF_URL": usual}}
    assert f"cannot reach {usual}" in ewsjf(*command.split(), **options).stderr
    assert f"cannot reach {given}" in ewsjf(*command.split(), "--url", given, **options).stderr


@pytest.mark.parametrize(
    ("experiment", "named"),
    [
        ("trails: 3", "trails: unknown key"),
        ("reward: {user: -1}", "reward.user"),
        ("trials: 3\ntrials: 4", "appears twice"),
        ("reward: &a {user: *a}", "aliases"),
        ("- 3", "must map names to values"),
        ("mode: live", "not on a trace"),
    ],
)
def test_a_bad_experiment_is_refused_before_ray_starts(tmp_path, experiment, named):
    (tmp_path / "experiment.yaml").write_text(experiment)
    result = ewsjf("tune", "mixed", "--experiment", tmp_path / "experiment.yaml", code=2)
    assert named in result.stderr


def test_partition_prints_and_plots_the_queues(tmp_path):
    rows = "".join(f"{length},5\n" for length in [10, 11, 12, 500, 501, 4000])
    (tmp_path / "lengths.csv").write_text("prompt_tokens,output_tokens\n" + rows)
    found = json.loads(ewsjf("partition", tmp_path / "lengths.csv", "--json").stdout)["queues"]
    assert [(q["min_len"], q["max_len"], q["requests"]) for q in found] == [
        (10, 13, 3),
        (500, 502, 2),
        (4000, 4001, 1),
    ]
    table = ewsjf("partition", tmp_path / "lengths.csv", "--plot", tmp_path / "queues.png").stdout
    assert "50.0%" in table
    assert (tmp_path / "queues.png").read_bytes().startswith(b"\x89PNG")
    assert "max_queues" in ewsjf("partition", "mixed", "--max-queues", 0, code=2).stderr
