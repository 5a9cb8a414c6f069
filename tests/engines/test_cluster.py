"""A Ray cluster of three nodes on this machine, with logical GPUs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.engines.replicas import ENGINE_HEADER, complete, is_whole, server_url, traffic
from tests.harness import MultiNodeCluster, wait_until
from tests.harness.processes import is_alive

# Started as vLLM is, but serves the step model.
STAND_IN = """
import sys
from ewsjf_ray.simulation.server.main import main
sys.argv[1:] = sys.argv[sys.argv.index("--host"):sys.argv.index("--middleware")]
main()
"""


@pytest.fixture(scope="module")
def cluster():
    with MultiNodeCluster() as cluster:
        cluster.gpu_nodes = [cluster.add_node(gpus=4)]
        yield cluster


def test_two_replicas_at_tensor_parallelism_2_book_exactly_four_gpus(cluster):
    engine = {"backend": "auto", "vllm_args": {"tensor-parallel-size": 2}}
    with cluster.serve({"engine": engine | {"command": [sys.executable, "-c", STAND_IN]}}) as app:
        servers = [app.engine_server(engine) for engine in app.engine_ids()]
        gpus = [server.environ()["CUDA_VISIBLE_DEVICES"].split(",") for server in servers]
        assert [len(each) for each in gpus] == [2, 2]
        assert sorted(gpus[0] + gpus[1]) == ["0", "1", "2", "3"]
        assert len({server_url(server) for server in servers}) == 2
        assert app.status()["backend"] == "vllm"
    wait_until(lambda: not any(map(is_alive, servers)))


def test_each_group_fills_the_gpus_of_its_own_type(cluster):
    groups = {"quick": {"accelerator_type": "H100"}, "cheap": {"accelerator_type": "L40S"}}
    nodes = [
        cluster.add_node(gpus=gpus, resources={f"accelerator_type:{kind}": 1})
        for kind, gpus in (("H100", 1), ("L40S", 2))
    ]
    try:
        with cluster.serve({"engine": {"gpus": 1, "groups": groups}}) as app:
            quick, cheap = (
                [replica["node_id"] for replica in app.replicas(f"Engine-{name}")]
                for name in groups
            )
            assert (len(quick), len(cheap), len({*quick, *cheap})) == (1, 2, 2)
            assert complete(app, 2).ok
    finally:
        for node in nodes:
            cluster.kill_node(node)


@pytest.fixture(scope="module")
def app(cluster):
    cluster.gpu_nodes.append(cluster.add_node(gpus=4))
    autoscaling = {"max_replicas": 2, "upscale_delay": 2, "downscale_delay": 4}
    engine = {"gpus": 4, "autoscaling": autoscaling, "vllm_args": {"max-num-seqs": 8}}
    with cluster.serve({"engine": engine}) as app:
        yield app


def scale_up(app, responses):
    wait_until(lambda: len({r.headers[ENGINE_HEADER] for r in responses[-20:]}) == 2, 300)
    assert len({replica["node_id"] for replica in app.replicas("Engine")}) == 2


def test_engines_scale_up_on_the_backlog_and_drain_on_the_way_down(app):
    assert len(app.engine_ids()) == 1
    tokens, streams = 1500, {}
    with ThreadPoolExecutor() as pool:
        with traffic(app, clients=20) as responses:
            scale_up(app, responses)
            while len(streams) < 2:
                stream = complete(app, tokens, stream=True)
                if streams.setdefault(stream.headers[ENGINE_HEADER], stream) is not stream:
                    stream.close()
        assert {response.status_code for response in responses} == {200}

        wholes = pool.map(is_whole, streams.values(), [tokens] * 2)
        (draining,) = wait_until(lambda: [e for e in app.status()["engines"] if e["draining"]])
        assert draining["in_flight"] == 1
        assert complete(app, 1).headers[ENGINE_HEADER] != draining["id"]
        assert all(wholes)
    wait_until(lambda: len(app.status()["engines"]) == 1 and not app.replicas("Engine", "STOPPING"))


def test_the_loss_of_an_engines_node_loses_no_request(app, cluster):
    with traffic(app, clients=20) as responses:
        scale_up(app, responses)
        before = app.engine_ids()
        cluster.kill_node(cluster.gpu_nodes[0])
        cluster.add_node(gpus=4)
        wait_until(lambda: app.engine_ids() - before, 300)
        assert len(app.engine_ids() & before) == 1
    assert {response.status_code for response in responses} == {200}
    assert app.status()["retries"] > 0
