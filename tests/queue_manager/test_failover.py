"""Two Routers and a manager under Serve, with real kills."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import requests

from tests.engines.replicas import complete, is_whole, traffic
from tests.harness import wait_until
from tests.harness.operating import ADMIN_KEY, put_policy
from tests.harness.processes import is_alive

SLOTS = 4
TOKENS_PER_S = 50


@pytest.fixture(scope="module")
def app(ray_cluster):
    engine = {"replicas": 2, "vllm_args": {"max-num-seqs": SLOTS}}
    args = {"engine": engine, "router": {"replicas": 2}}
    with ray_cluster.serve(args, env={"EWSJF_ADMIN_KEY": ADMIN_KEY}) as app:
        yield app


@pytest.fixture(autouse=True)
def whole_and_idle(app):
    def is_settled():
        status = app.status()
        is_idle = not (status["in_flight"] or status["waiting"] or status["waiting_bytes"])
        routers = len(app.replicas("Router"))
        return is_idle and status["routers"] == routers == 2 and len(app.engine_ids()) == 2

    wait_until(is_settled, 120)
    yield
    wait_until(is_settled, 120)


def processes(app, deployment):
    return [psutil.Process(replica["pid"]) for replica in app.replicas(deployment)]


def learned(status):
    return [(q["min_len"], q["max_len"]) for q in status["queues"] if not q["bubble"]]


def test_killing_the_manager_loses_no_request_and_nothing_learned(app):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: complete(app, 1, prompt_tokens=20 + n % 2 * 900), range(140)))
    queues = wait_until(lambda: learned(app.status()))
    policy = app.get("/ewsjf/policy").json()
    policy["admission"]["long_share"] = 0.61
    version, engines, tokens = put_policy(app, policy), app.engine_ids(), 20 * TOKENS_PER_S

    streams = [complete(app, tokens, stream=True) for _ in range(2 * SLOTS)]
    with ThreadPoolExecutor(4 * SLOTS) as pool:
        wholes = pool.map(is_whole, streams, [tokens] * len(streams))
        waiters = [pool.submit(complete, app, 2) for _ in range(3)]
        wait_until(lambda: app.status()["waiting"] == 3)
        (manager,) = processes(app, "QueueManager")
        manager.kill()
        killed_at = time.monotonic()
        waiters.append(pool.submit(complete, app, 2))

        def taken_over():
            status = app.status()
            return status["routers"] == 2 and status["uptime_s"] < since_kill() and status

        def since_kill():
            return time.monotonic() - killed_at

        status = wait_until(taken_over, 120)
        if not any(waiter.done() for waiter in waiters):
            assert (status["in_flight"], status["waiting"]) == (2 * SLOTS, 4)
            assert max(queue["oldest_wait_s"] for queue in status["queues"]) > status["uptime_s"]
        assert all(wholes)
        assert [waiter.result().status_code for waiter in waiters] == [200] * 4
    assert (status["policy_version"], app.engine_ids()) == (version, engines)
    assert learned(status) == queues
    assert app.get("/ewsjf/policy").json() == policy
    wait_until(lambda: app.status()["outcomes"] == {"completed": 2 * SLOTS + 4})


def test_killing_a_router_loses_only_its_own_connections(app):
    def ends_whole(stream):
        try:
            return is_whole(stream, tokens)
        except requests.RequestException:
            return False

    tokens = 8 * TOKENS_PER_S
    streams = [complete(app, tokens, stream=True) for _ in range(2 * SLOTS)]
    processes(app, "Router")[0].kill()
    with ThreadPoolExecutor(len(streams)) as pool:
        wholes = pool.map(ends_whole, streams)
        wait_until(lambda: app.status()["in_flight"] < 2 * SLOTS)
        assert complete(app, 2).ok
        assert 0 < sum(wholes) < len(streams)


def test_a_stalled_router_loses_its_leases_and_takes_them_up_again(app):
    tokens = 15 * TOKENS_PER_S
    streams = [complete(app, tokens, stream=True) for _ in range(4)]
    (manager,), (router, _) = processes(app, "QueueManager"), processes(app, "Router")
    port = {c.laddr.port for c in manager.net_connections() if c.status == "LISTEN"}
    ours = {c.laddr.port for c in router.net_connections() if c.raddr and c.raddr.port in port}
    before = {c.raddr.port for c in manager.net_connections() if c.raddr} & ours
    router.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: before - {c.raddr.port for c in manager.net_connections() if c.raddr})
    finally:
        router.send_signal(signal.SIGCONT)
    assert all(is_whole(stream, tokens) for stream in streams)


def test_routers_are_added_removed_and_replaced_under_load(app):
    def scale_to(count, **changes):
        app.ray.deploy(app, deployments=[{"name": "Router", "num_replicas": count} | changes])
        wait_until(lambda: app.status()["routers"] == len(app.replicas("Router")) == count, 300)

    engines, outcomes = app.engine_ids(), app.status()["outcomes"]
    # Short calls leave idle connections, which a Router closes as it goes.
    with traffic(app, clients=5) as long, traffic(app, clients=5, tokens=1) as short:
        scale_to(3)
        scale_to(2)
        old = processes(app, "Router")
        scale_to(2, ray_actor_options={"num_cpus": 0, "memory": 1})
        wait_until(lambda: not any(map(is_alive, old)), 300)
    responses = long + short
    assert {response.status_code for response in responses} == {200}
    assert app.engine_ids() == engines
    completed = outcomes.get("completed", 0) + len(responses)
    wait_until(lambda: app.status()["outcomes"]["completed"] == completed)


def test_an_engine_is_found_while_another_replica_hangs(app):
    hung, killed = processes(app, "Engine")
    before = app.engine_ids()
    hung.suspend()
    try:
        killed.kill()
        # Serve gives up on the hung one only after three health checks of 20 s.
        wait_until(lambda: app.engine_ids() - before, 55)
        assert is_alive(hung)
    finally:
        hung.resume()
