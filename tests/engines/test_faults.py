"""Faults of a running application, through real Serve."""

import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.engines.replicas import ENGINE_HEADER, complete, is_whole, metrics_url, traffic
from tests.harness import engine_metrics, wait_until
from tests.harness.processes import is_alive

HANG_TIMEOUT = 5
TOKENS_PER_S = 50
ADMIN = {"Authorization": "Bearer admin"}


@pytest.fixture(scope="module")
def app(ray_cluster):
    engine = {"replicas": 2, "hang_timeout": HANG_TIMEOUT, "vllm_args": {"max-num-seqs": 4}}
    with ray_cluster.serve({"engine": engine}, env={"EWSJF_ADMIN_KEY": "admin"}) as app:
        yield app


def wait_for_replacement(app, lost, kept):
    def replaced():
        engines = app.engine_ids()
        return len(engines) == 2 and not any(e.startswith(lost) for e in engines) and engines

    assert kept <= wait_until(replaced, 300)
    wait_until(lambda: app.status()["in_flight"] == 0)


def test_a_dead_server_is_replaced_and_its_stream_goes_on(app):
    engines = app.engine_ids()
    messages = [{"role": "user", "content": "Hi"}]
    stream = app.openai().chat.completions.create(
        model="simulated", messages=messages, max_tokens=200, stream=True
    )
    lost = stream.response.headers[ENGINE_HEADER]
    chunks = [next(stream)]
    with traffic(app, clients=4) as responses:
        app.engine_server(lost).kill()
        chunks += stream
        wait_until(lambda: len(responses) > 12)
    assert {response.status_code for response in responses} == {200}
    assert len("".join(chunk.choices[0].delta.content or "" for chunk in chunks).split()) == 200
    wait_for_replacement(app, lost, engines - {lost})


def test_a_hung_server_is_replaced_and_its_requests_go_elsewhere(app):
    lost, kept = app.engine_ids()
    server, retries = app.engine_server(lost), app.status()["retries"]
    with traffic(app, clients=8) as responses:
        wait_until(lambda: responses)
        server.suspend()
        wait_until(lambda: not is_alive(server))
    assert {response.status_code for response in responses} == {200}
    assert app.status()["retries"] > retries
    wait_for_replacement(app, lost, {kept})


def test_a_slow_server_stays_and_a_long_silent_call_ends(app):
    engines = app.engine_ids()
    servers = [app.engine_server(engine) for engine in engines]
    with ThreadPoolExecutor() as pool:
        call = pool.submit(complete, app, 2 * TOKENS_PER_S)
        for _ in range(2 * HANG_TIMEOUT):
            for server in servers:
                server.suspend()
            time.sleep(0.9)
            for server in servers:
                server.resume()
            time.sleep(0.1)
        assert call.result().json()["usage"]["completion_tokens"] == 2 * TOKENS_PER_S
    assert app.engine_ids() == engines
    assert engine_metrics(metrics_url(servers[0]))["vllm:cache_config_info"] == 1


def test_a_killed_replica_takes_its_server_along_and_is_replaced(app):
    lost, kept = app.engine_ids()
    server = app.engine_server(lost)
    server.parent().kill()
    wait_until(lambda: not is_alive(server))
    wait_for_replacement(app, lost, {kept})


def test_a_killed_router_comes_back_with_its_policy_and_the_same_servers(app):
    servers = {engine: app.engine_server(engine) for engine in app.engine_ids()}
    policy = app.get("/ewsjf/policy", headers=ADMIN).json()
    app.request("PUT", "/ewsjf/policy", json=policy, headers=ADMIN).raise_for_status()
    version = app.status()["policy_version"]
    (router,) = app.replicas("Router")

    psutil.Process(router["pid"]).kill()
    wait_until(lambda: [r for r in app.replicas("Router") if r["pid"] != router["pid"]], 300)
    wait_until(lambda: app.engine_ids() == servers.keys())
    assert all(map(is_alive, servers.values()))
    assert app.status()["policy_version"] == version
    assert complete(app, 2).ok


def test_an_upgrade_lets_a_stream_outlast_serves_own_20_s_drain(app):
    servers = [app.engine_server(engine) for engine in app.engine_ids()]
    tokens = 35 * TOKENS_PER_S
    streams = [complete(app, tokens, stream=True) for _ in range(5)]
    assert len({stream.headers[ENGINE_HEADER] for stream in streams}) == 2

    with ThreadPoolExecutor(len(streams)) as pool:
        wholes = pool.map(is_whole, streams, [tokens] * len(streams))
        app.ray.deploy(app, args={"engine": {"vllm_args": {"max-num-seqs": 5}}})
        assert all(wholes)
    wait_until(lambda: not any(map(is_alive, servers)), 300)
    app.wait_until_ready()
    assert {engine["max_num_seqs"] for engine in app.status()["engines"]} == {5}
