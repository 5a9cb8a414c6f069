"""The fault-tolerant overlay's layout on plain Ray: a head, a worker, and a real Redis."""

from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.engines.replicas import complete, is_whole
from tests.harness import MultiNodeCluster, Process, free_port, wait_until
from tests.harness.application import Caller
from tests.harness.processes import HOST, is_alive
from tests.shipping.commands import succeed
from tests.shipping.manifests import only, serve_config, tool
from tests.shipping.network import direct_port

TOKENS_PER_S = 50
# Without Redis a worker gives up on the head after 60 s, and KubeRay raises that to 600 with it.
HEAD_IS_AWAY_S = 65
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("redis")
    command = [tool("redis-server"), "--bind", HOST, "--port", port, "--save", ""]
    env = {"RAY_REDIS_ADDRESS": f"{HOST}:{port}", "RAY_external_storage_namespace": "ewsjf"}
    env["RAY_gcs_rpc_server_reconnect_timeout_s"] = "600"
    with Process(command, {}, folder / "redis.log", cwd=folder) as redis:
        wait_until(lambda: "Ready to accept connections" in redis.output())
        with MultiNodeCluster(env=env) as cluster:
            cluster.add_node(gpus=1)
            yield cluster


@pytest.fixture(scope="module")
def app(cluster):
    (overlay,) = serve_config("overlays/a100-fault-tolerant")["applications"]
    args = {"engine": {"gpus": 1, "replicas": 1}, "router": overlay["args"]["router"]}
    with cluster.serve(args, deployments=overlay["deployments"]) as app:
        yield app


def router_beside(app, engine):
    """One machine has one proxy, the head's. A worker pod has its own."""
    (router,) = (each for each in app.replicas("Router") if each["node_id"] == engine["node_id"])
    caller = Caller()
    caller.url, caller.headers = f"http://{HOST}:{direct_port(router)}", {}
    return caller


def test_an_engine_a_stream_and_a_waiter_outlive_the_head(cluster, app):
    (engine,) = app.replicas("Engine")
    worker, server = router_beside(app, engine), app.engine_server(engine["replica_id"])
    tokens = HEAD_IS_AWAY_S * TOKENS_PER_S
    stream = complete(worker, tokens, stream=True)

    manager = psutil.Process(app.replicas("QueueManager")[0]["pid"])
    cluster.kill_node(0)
    wait_until(lambda: not is_alive(manager))
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(complete, worker, 2)
        assert is_whole(stream, tokens)
        assert not waiter.done()
        cluster.start_head()
        assert waiter.result().ok
    assert is_alive(server)
    wait_until(lambda: app.status()["routers"] == 2, 300)
    assert complete(app, 2).headers["x-ewsjf-engine"] == engine["replica_id"]


def test_a_worker_that_is_told_to_stop_finishes_its_streams_and_then_exits(cluster, app):
    (engine,) = app.replicas("Engine")
    parents = psutil.Process(engine["pid"]).parents()
    raylet = next(parent for parent in parents if parent.name() == "raylet")
    tokens = 15 * TOKENS_PER_S
    streams = [complete(each, tokens, stream=True) for each in (app, router_beside(app, engine))]

    # What `ray start` asks for on SIGTERM.
    seconds = only("overlays/a100", "ConfigMap")["data"]["RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S"]
    drain = ["--reason=DRAIN_NODE_REASON_PREEMPTION", f"--deadline-remaining-seconds={seconds}"]
    succeed(app, "ray", "drain-node", "--node-id", engine["node_id"], "--reason-message=x", *drain)
    with ThreadPoolExecutor() as pool:
        wholes = pool.map(is_whole, streams, [tokens] * 2)
        wait_until(lambda: not app.engine_ids())
        assert app.status()["in_flight"] == 2
        assert all(wholes)
    wait_until(lambda: not is_alive(raylet), 60)

    cluster.add_node(gpus=1)
    wait_until(lambda: complete(app, 2).ok, 300, "the new node's engine to serve")
    assert app.engine_ids() != {engine["replica_id"]}
