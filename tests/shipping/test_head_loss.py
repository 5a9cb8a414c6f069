"""The fault-tolerant overlay's layout on plain Ray: a head, a worker, and a real Redis."""

from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.engines.replicas import complete, is_whole
from tests.harness import MultiNodeCluster, Process, free_port, wait_until
from tests.harness.application import Caller
from tests.harness.processes import HOST, is_alive
from tests.shipping.manifests import serve_config, tool

REPLICA_PORTS = range(30_000, 31_001)
TOKENS_PER_S = 50
# Without Redis a worker gives up on the head after 60 s, and KubeRay raises that to 600 with it.
HEAD_IS_AWAY_S = 65
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    port = free_port()
    command = [tool("redis-server"), "--bind", HOST, "--port", port, "--save", ""]
    env = {"RAY_REDIS_ADDRESS": f"{HOST}:{port}", "RAY_external_storage_namespace": "ewsjf"}
    env["RAY_gcs_rpc_server_reconnect_timeout_s"] = "600"
    with Process(command, {}, tmp_path / "redis.log", cwd=tmp_path) as redis:
        wait_until(lambda: "Ready to accept connections" in redis.output())
        with MultiNodeCluster(env=env) as cluster:
            cluster.add_node(gpus=1)
            yield cluster


def straight_to(replica):
    """One machine has one proxy, the head's. A worker pod has its own."""
    sockets = psutil.Process(replica["pid"]).net_connections()
    ports = (each.laddr.port for each in sockets if each.status == "LISTEN")
    caller = Caller()
    caller.url, caller.headers = f"http://{HOST}:{min(set(ports) & set(REPLICA_PORTS))}", {}
    return caller


def test_an_engine_a_stream_and_a_waiter_outlive_the_head(cluster):
    (overlay,) = serve_config("overlays/a100-fault-tolerant")["applications"]
    args = {"engine": {"gpus": 1, "replicas": 1}, "router": overlay["args"]["router"]}
    with cluster.serve(args, deployments=overlay["deployments"]) as app:
        (engine,) = app.replicas("Engine")
        (router,) = (
            each for each in app.replicas("Router") if each["node_id"] == engine["node_id"]
        )
        worker, server = straight_to(router), app.engine_server(engine["replica_id"])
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
