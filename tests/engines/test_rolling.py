"""New settings and scaling through real Serve, on logical GPUs of which none is spare."""

import sys

import pytest

from tests.engines.replicas import complete, traffic
from tests.harness import RayCluster, wait_until

pytestmark = pytest.mark.slow

# Started as vLLM is. It refuses `--wrong` as vLLM would, and otherwise serves the step model.
STAND_IN = """
import sys
if "--wrong" in sys.argv:
    sys.exit("error: unrecognized arguments: --wrong")
from ewsjf_ray.simulation.server.main import main
flags = ("--host", "--port", "--max-num-seqs")
sys.argv[1:] = [word for flag in flags for word in (flag, sys.argv[sys.argv.index(flag) + 1])]
main()
"""


@pytest.fixture(scope="module")
def cluster():
    with RayCluster(gpus=2) as cluster:
        yield cluster


def limits(app):
    return sorted(e["max_num_seqs"] for e in app.status()["engines"] if not e["draining"])


def pids(app):
    return {r["pid"] for name in ("Router", "QueueManager", "Engine") for r in app.replicas(name)}


def test_flags_roll_out_one_engine_at_a_time_and_wrong_ones_roll_back(cluster):
    def serves_with(expected):
        found = limits(app)
        assert found, "both engines were out at once"
        return found == expected

    def is_rolled_back():
        return (app.status()["rollout"] or {}).get("state") == "rolled_back"

    engine = {
        "backend": "vllm",
        "command": [sys.executable, "-c", STAND_IN],
        "profile": "reference-13b-a100",
        "model": "/no/model",
        "vllm_args": {"max-num-seqs": 8},
    }
    with cluster.serve({"engine": engine}) as app, traffic(app, clients=3) as responses:
        processes = pids(app)
        app.set_user_config({"engine": {"vllm_args": {"max_num_seqs": 6}}})
        wait_until(lambda: serves_with([6, 6]))
        app.set_user_config({"engine": {"vllm_args": {"wrong": True}}})
        wait_until(lambda: is_rolled_back() and serves_with([6, 6]))
        assert "unrecognized arguments: --wrong" in app.status()["rollout"]["cause"]
        assert pids(app) == processes

        # The same mistake in `args` replaces every process, and ends the same way.
        cluster.deploy(app, args={"engine": {"vllm_args": {"wrong": True}}}, deployments=[])
        app.wait_until_ready()
        wait_until(lambda: not pids(app) & processes and is_rolled_back() and serves_with([6, 6]))
    assert {response.status_code for response in responses} == {200}


def test_models_that_scale_to_zero_take_turns_on_the_same_gpus(cluster):
    def ready(model):
        return len(app.status()["models"][model]["engines"])

    on_demand = {"backend": "simulated", "gpus": 2}
    models = [
        on_demand | {"model": "a", "autoscaling": {"min_replicas": 0}},
        on_demand | {"model": "b", "autoscaling": {"min_replicas": 0, "downscale_delay": 1}},
    ]
    with cluster.serve({"models": models}) as app:
        wait_until(lambda: app.get("/health").ok)
        assert [entry["id"] for entry in app.get("/v1/models").json()["data"]] == ["a", "b"]
        assert not app.replicas("Engine-a")

        assert app.post("/tokenize", json={"model": "a", "prompt": "Hi"}).ok
        assert complete(app, 2, model="a").ok
        # `a` would keep its GPUs for ten minutes, if `b` did not need them.
        assert complete(app, 2, model="b").ok
        wait_until(lambda: (ready("a"), ready("b")) == (0, 0) and not app.replicas("Engine-b"))
