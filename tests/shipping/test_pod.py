"""The GPU-less overlay, installed from the wheel and started as KubeRay would."""

import json

import pytest
import requests
from requests.exceptions import ChunkedEncodingError

from tests.engines.replicas import complete
from tests.harness import wait_until
from tests.harness.operating import tuning_jobs
from tests.shipping.commands import serve_deploy, succeed
from tests.shipping.manifests import container, groups, only
from tests.shipping.network import direct_port, dropping_packets_of

AGENT_PORT_FLAG = "--dashboard-agent-listen-port="


def set_tuning(pod, **tuning):
    small = {"trials": 2, "min_requests": 100, "min_gain": 10}
    pod.config["deployments"] = [{"name": "Router", "user_config": {"tuning": small | tuning}}]
    serve_deploy(pod)
    wait_until(lambda: pod.details()["deployments"]["Router"]["deployment_config"]["user_config"])
    pod.wait_until_ready()


def test_serves_from_the_wheel_behind_haproxy_and_both_keys(pod, traffic, installed):
    assert pod.status()["outcomes"]["completed"] >= 200
    (engine, _) = pod.engine_ids()
    assert str(installed.parent) in pod.engine_server(engine).environ()["PYTHONPATH"]
    assert "haproxy" in {process.name() for process in pod.ray.head.family()}
    assert pod.get("/v1/models", headers={}).status_code == 401
    assert requests.get(f"{pod.ray.dashboard_url}/api/jobs/", timeout=60).status_code == 401


def test_every_probe_answers_without_a_key(pod):
    (flag,) = (word for word in pod.ray.head.popen.args if AGENT_PORT_FLAG in word)
    origins = {52365: f"http://127.0.0.1:{flag.removeprefix(AGENT_PORT_FLAG)}", 8000: pod.url}
    for group in groups("overlays/a100"):
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            probe = container(group["template"])[kind]["httpGet"]
            assert requests.get(origins[probe["port"]] + probe["path"], timeout=60).ok


def test_a_hang_up_passes_through_haproxy(pod):
    left = pod.status()["outcomes"].get("client_left", 0)
    with pytest.raises(requests.ReadTimeout):
        pod.post("/v1/completions", json={"prompt": "hello", "max_tokens": 8000}, timeout=3)
    wait_until(lambda: pod.status()["outcomes"].get("client_left") == left + 1)


def test_a_stream_through_a_router_whose_node_vanishes_ends(pod):
    (router,) = pod.replicas("Router")
    stream = complete(pod, 8000, stream=True)
    with dropping_packets_of(direct_port(router)), pytest.raises(ChunkedEncodingError):
        for _ in stream.iter_lines():
            pass
    wait_until(lambda: complete(pod, 1).ok)


@pytest.mark.timeout(1200)
def test_periodic_tuning_and_the_one_off_job_both_run(pod, traffic):
    set_tuning(pod, every="1s")
    wait_until(lambda: any(job["end_time"] for job in tuning_jobs(pod)), 800, every=1)
    set_tuning(pod, every=None)
    assert [job["status"] for job in tuning_jobs(pod)] == ["SUCCEEDED"]
    assert pod.status()["tuning"]["last_round"]["promoted"] is False

    job = container(only("tune-job", "Job")["spec"]["template"])
    words = [pod.ray.dashboard_url if "://" in word else word for word in job["command"]]
    output = succeed(pod, *words, *job["args"], "--trials=2")
    assert f"Results: {pod.state_dir}" in output
    assert len(list(pod.state_dir.rglob("*.png"))) == 2


def test_status_command_shows_the_routers_state(pod, traffic):
    text = succeed(pod, "ewsjf", "status", "--url", pod.url)
    state = json.loads(succeed(pod, "ewsjf", "status", "--url", pod.url, "--json"))
    assert text.startswith(f"simulated: 0 waiting, 0 on engines, policy v{state['policy_version']}")
    assert all(engine in text for engine in pod.engine_ids())
    assert f"{state['outcomes']['completed']} completed" in text

    keyless = {name: value for name, value in pod.ray.env.items() if "EWSJF" not in name}
    refused = pod.ray.run("ewsjf", "status", "--url", pod.url, env=keyless)
    assert refused.returncode == 1
    assert "EWSJF_API_KEY" in refused.stderr
