"""Calls that wait long: what keeps their clients there, their limits, and their retries' age."""

import hashlib
import time
from contextlib import contextmanager

import pytest
import requests

from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol.seniority import REMEMBERED_S, Seniority
from ewsjf_ray.router.http import keepalive
from tests.harness import wait_until
from tests.harness.in_process import in_process
from tests.router.streams import CHAT, MESSAGES, RESPONSES, body_for, cued

pytestmark = pytest.mark.slow

MAX_WAIT_S = 0.4
KEYS = {"gateway": {"gateway": True}, "red": {"tenant": "red"}, "blue": {"tenant": "blue"}}


@pytest.fixture(scope="module")
def app(unreliable_engines, tmp_path_factory):
    """Two Routers, and one engine that runs one call at a time."""
    keys = [{"sha256": hashlib.sha256(key.encode()).hexdigest()} | own for key, own in KEYS.items()]
    engine = {"backend": "external", "urls": unreliable_engines.urls[:1]}
    args = {
        "engine": engine | {"vllm_args": {"max-num-seqs": 1}},
        "access": {"keys": keys},
        "limits": {"max_wait": MAX_WAIT_S, "max_batch_wait": 2 * MAX_WAIT_S},
        "state_dir": str(tmp_path_factory.mktemp("state")),
    }
    with in_process(args, routers=2, engines=1) as app:
        app.headers = as_caller("gateway")
        yield app


def as_caller(key, **headers):
    return {"x-api-key": key} | {name.replace("_", "-"): value for name, value in headers.items()}


@contextmanager
def full(app):
    body, headers = body_for(CHAT, "hold", 5), as_caller("red") | cued("hang 2")
    with app.post(CHAT, json=body, headers=headers, stream=True):
        yield
    wait_until(lambda: app.status()["in_flight"] == 0)


@pytest.mark.parametrize(
    ("path", "agent", "sign"),
    [
        (MESSAGES, "claude-cli/2.1.358 (external, sdk-cli)", keepalive.COMMENT),
        (RESPONSES, "codex_exec/0.177.0", keepalive.DATA_EVENT),
        (MESSAGES, "Anthropic/Python 2.25.0", None),
        (RESPONSES, "OpenAI/Python 3.75.0", None),
    ],
)
def test_agents_are_kept_alive_and_the_sdks_get_a_true_429(app, monkeypatch, path, agent, sign):
    monkeypatch.setattr(keepalive, "AGENTS_AFTER_S", MAX_WAIT_S / 4)
    with full(app):
        headers = as_caller("red", user_agent=agent)
        response = app.post(path, json=body_for(path, agent, 2), headers=headers)
    assert response.status_code == (200 if sign else 429)
    assert response.content.startswith(2 * sign if sign else b"{")
    assert b"waited_too_long" in response.content


def test_the_defaults_come_before_the_clients_own_limits():
    claude_code_and_codex_s, sdks_s = 300, 600
    assert max(keepalive.AGENTS_AFTER_S, keepalive.LONGEST_GAP_S) < claude_code_and_codex_s
    assert LimitSettings().max_wait < sdks_s


def test_the_batch_class_has_a_limit_of_its_own(app):
    with full(app):
        headers = as_caller("red", x_ewsjf_priority="batch")
        response = app.post(CHAT, json=body_for(CHAT, "later", 2), headers=headers)
    assert f"within {2 * MAX_WAIT_S:g} s" in response.json()["error"]["message"]


def test_a_retry_keeps_its_age_on_another_router_and_for_its_own_tenant_alone(app):
    def arrival_of(key, router, **fields):
        """When the scheduler takes a call to have come. Its client soon hangs up."""
        body = body_for(CHAT, "the same prompt", 2) | fields
        with pytest.raises(requests.Timeout):
            requests.post(app.urls[router] + CHAT, json=body, headers=as_caller(key), timeout=0.15)
        wait_until(lambda: app.status()["waiting"] == 0)
        return submitted[-1].arrived_at

    submitted, (model,) = [], app.manager.models.values()
    submit = model.scheduler.submit
    with full(app), pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            model.scheduler, "submit", lambda *args: (submitted.append(args[0]), submit(*args))
        )
        first = arrival_of("red", 0)
        assert arrival_of("blue", 0) > first
        assert arrival_of("red", 1, stream=False) == first
        assert arrival_of("red", 0) == first


def test_an_age_is_inherited_once_and_not_for_ever():
    seniority = Seniority()
    seniority.gave_up("a", arrived_at=0, now=300)
    seniority.gave_up("b", arrived_at=1, now=301)
    assert [seniority.arrival_of("a", 302, 302) for _ in range(2)] == [0, 302]
    late = 302 + REMEMBERED_S
    assert seniority.arrival_of("b", late, late) == late


@pytest.mark.parametrize(
    ("key", "stamp", "counts"),
    [
        ("gateway", "t={:.3f}", True),
        ("gateway", "{:.3f}e3", True),
        ("gateway", "t={:.6f}e6", True),
        ("gateway", "1{:.3f}", False),
        ("gateway", "soon{}", False),
        ("red", "t={:.3f}", False),
    ],
)
def test_time_in_a_gateway_counts_as_waiting(app, key, stamp, counts):
    headers = as_caller(key, x_request_start=stamp.format(time.time() - 0.1))
    response = app.post(CHAT, json=body_for(CHAT, "hello", 1), headers=headers)
    path = f"/ewsjf/requests/{response.headers['x-request-id']}"
    wait_until(lambda: app.get(path, headers=headers).json().get("outcome"))
    assert (app.get(path, headers=headers).json()["waits"].get("proxy", 0) > 0.09) == counts
    assert int(response.headers["x-ewsjf-wait-ms"]) >= 99 * counts


def test_a_gateways_objective_is_checked(app):
    headers = as_caller("gateway", x_llm_d_slo_tpot_ms="-1")
    response = app.post(CHAT, json=body_for(CHAT, "hello", 1), headers=headers)
    assert (response.status_code, "tpot" in response.text) == (400, True)


def test_the_queue_header_does_not_tell_that_another_tenant_has_sent_a_prompt(app):
    body = body_for(CHAT, " ".join(f"secret{number}" for number in range(3000)), 1)
    replies = [app.post(CHAT, json=body, headers=as_caller(key)) for key in ("red", "blue")]
    assert replies[0].headers["x-ewsjf-queue"] == replies[1].headers["x-ewsjf-queue"]
