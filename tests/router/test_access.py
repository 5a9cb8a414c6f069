"""Keys, tenants and priorities, through Serve."""

import base64
import hashlib
import json

import pytest

from tests.router.rig import CHAT, KEYS, bearer, chat
from tests.router.scripted_engine import DONE
from tests.router.word_tokenizer import words

VIP, BULK, GATEWAY = KEYS["VIP_KEY"], KEYS["BULK_KEY"], KEYS["GATEWAY_KEY"]
ORDINARY, ADMIN = KEYS["EWSJF_API_KEY"], KEYS["EWSJF_ADMIN_KEY"]
READS = ["/v1/models", "/ewsjf/status", "/ewsjf/ui", "/ewsjf/policy", "/ewsjf/trace", "/nowhere"]


def serve_all(free, connections):
    free()
    assert {connection.getresponse().status for connection in connections} == {200}


@pytest.mark.parametrize(
    "headers", [{}, bearer("wrong"), bearer(""), bearer("é"), bearer(VIP[:-1])]
)
def test_every_route_but_health_needs_a_key(rig, fits_openai, headers):
    calls = [("GET", path) for path in READS] + [("POST", CHAT), ("POST", "/tokenize")]
    for method, path in calls:
        response = rig.app.request(method, path, headers=headers, json=chat())
        assert response.status_code == 401, path
        fits_openai(response.json(), "ErrorResponse")
    assert rig.app.get("/health", headers=headers).ok
    assert not rig.engines.calls


def test_writes_and_the_trace_need_the_admin_key(rig):
    writes = [("PUT", "/ewsjf/policy"), ("POST", "/ewsjf/policy/rollback")]
    for method, path in [*writes, ("PUT", "/ewsjf/policy/pin"), ("GET", "/ewsjf/trace")]:
        assert rig.app.request(method, path, json={}).status_code == 401
    assert rig.app.request("HEAD", "/ewsjf/trace").status_code == 401
    assert rig.app.get("/ewsjf/trace", headers=bearer(ADMIN)).ok


def test_a_browsers_password_opens_the_page_and_nothing_that_writes(rig):
    basic = {"Authorization": "Basic " + base64.b64encode(f"me:{ADMIN}".encode()).decode()}
    assert rig.app.get("/ewsjf/ui", headers={}).headers["www-authenticate"].startswith("Basic")
    assert rig.app.get("/ewsjf/ui", headers=basic).ok
    assert rig.app.get("/ewsjf/status", headers=basic).ok
    assert rig.app.post("/ewsjf/policy/rollback", headers=basic).status_code == 401
    assert rig.post(chat(), headers=basic).status_code == 401


@pytest.mark.parametrize("headers", [bearer(VIP, cookie=VIP), {"x-api-key": VIP}])
def test_a_clients_key_never_reaches_an_engine(rig, headers):
    assert rig.post(chat(name="a"), headers=headers).ok
    (call,) = rig.engines.named("a")
    assert VIP not in str(call.headers)
    assert call.headers["authorization"] == "Bearer engine-key"


def test_classes_are_served_in_order_up_to_what_the_key_allows(rig):
    free = rig.fill_engines()
    asks = [(VIP, "batch"), (BULK, "interactive"), (VIP, "interactive")]
    queued = [
        rig.queue(chat(name=f"{key} {asked}"), bearer(key, x_ewsjf_priority=asked))
        for key, asked in asks
    ]
    serve_all(free, queued)
    assert rig.order() == [f"{key} {asked}" for key, asked in reversed(asks)]
    assert rig.post(chat(), headers=bearer(VIP, x_ewsjf_priority="urgent")).status_code == 400


def test_splitting_work_into_short_requests_gains_a_tenant_nothing(rig):
    free = rig.fill_engines()
    split = [chat(words(97, n), name="split", tokens=1) for n in range(80)]
    queued = [rig.send(body, headers=bearer(BULK)) for body in split]
    queued += [rig.send(chat(words(397, 100 + n), name="whole", tokens=1)) for n in range(20)]
    rig.expect(waiting=100)
    serve_all(free, queued)
    first_half = rig.order()[:50]
    # Each may stray 256 tokens from its share, and then by one more request. Replies and earlier
    # tests add a little. By request counts the gap would be 6,000, and by length alone 5,000.
    assert 100 * first_half.count("split") == pytest.approx(
        400 * first_half.count("whole"), abs=1500
    )


@pytest.mark.parametrize(("key", "position"), [(GATEWAY, (0, 1)), (BULK, (5,))])
def test_only_a_gateway_may_name_tenants(rig, key, position):
    free = rig.fill_engines()
    queued = [
        rig.queue(chat(name=name), bearer(key, x_llm_d_inference_fairness_id=name))
        for name in ["busy"] * 5 + ["quiet"]
    ]
    serve_all(free, queued)
    assert rig.order().index("quiet") in position


def test_a_gateways_deadline_is_kept_and_anyone_elses_ignored(rig):
    free = rig.fill_engines()
    ignored = rig.queue(chat(name="ignored"), bearer(BULK, x_llm_d_slo_ttft_ms="1"))
    for milliseconds in ("0", "200"):
        late = rig.post(
            chat(name="late"), headers=bearer(GATEWAY, x_llm_d_slo_ttft_ms=milliseconds)
        )
        assert (late.status_code, late.headers["x-ewsjf-reason"]) == (429, "deadline_passed")
    assert rig.post(chat(), headers=bearer(GATEWAY, x_llm_d_slo_ttft_ms="nan")).status_code == 400
    serve_all(free, [ignored])
    assert rig.order() == ["ignored"]


def test_settings_and_keys_change_with_no_request_lost(rig):
    router = rig.app.replicas("Router")[0]["pid"]
    stream = rig.send(chat(stream=True, name="stream", hold_at=1)).getresponse()
    keys = [{"sha256": hashlib.sha256(b"new-key").hexdigest()}]
    with rig.configured(scheduler={"policy": "fcfs"}, access={"keys": keys}):
        assert rig.status()["ordering"] == "fcfs"
        assert rig.post(chat(), headers=bearer("new-key")).ok
        assert rig.post(chat(), headers=bearer(VIP)).status_code == 401

        rig.configure({"limits": {"max_waitng": 1}})
        assert "limits.max_waitng: unknown key" in rig.status()["settings_error"]
        assert rig.status()["ordering"] == "fcfs"
    rig.expect(ordering="ewsjf", settings_error=None)
    rig.engines.released.add("stream")
    assert stream.read().endswith(DONE)
    assert rig.app.replicas("Router")[0]["pid"] == router


def test_a_clean_stop_stores_the_usage_of_the_last_moment(ray_cluster, rig, tmp_path):
    args = {"engine": {"backend": "external", "urls": rig.engines.urls}, "state_dir": str(tmp_path)}
    with ray_cluster.serve(args, name="stopped", route_prefix="/stopped") as app:
        for _ in range(3):
            assert app.post(CHAT, json=chat()).ok
    files = [json.loads(path.read_text()) for path in tmp_path.glob("usage/*/*.json")]
    assert sum(row["requests"] for file in files for row in file["rows"]) == 3
