import pytest

from tests.harness import simulated_engine
from tests.harness.in_process import in_process
from tests.router.rig import KEYS, SLOTS, Rig
from tests.router.scripted_engine import ScriptedEngines
from tests.router.unreliable import UnreliableEngines
from tests.router.word_tokenizer import write_model

ACCESS = {
    "keys": [
        {"env": "VIP_KEY", "tenant": "vip", "max_priority": "interactive"},
        {"env": "BULK_KEY", "tenant": "bulk"},
        {"env": "GATEWAY_KEY", "tenant": "gateway", "gateway": True},
    ]
}


@pytest.fixture(scope="package")
def model_folder(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="package")
def shared_rig(ray_cluster, model_folder):
    with ScriptedEngines() as engines:
        engine = {
            "backend": "external",
            "urls": engines.urls,
            "tokenizer": str(model_folder),
            "vllm_args": {"max-num-seqs": SLOTS},
        }
        args = {"engine": engine, "access": ACCESS, "limits": {"max_body_bytes": 16 * 2**20}}
        # These engines take no time, so on a busy machine every waiter would be overdue.
        args["scheduler"] = {"guard": {"overdue_after": "10m"}}
        # Under a prefix, as an application that runs beside others is.
        with ray_cluster.serve(args, name="router", route_prefix="/router", env=KEYS) as app:
            rig = Rig(app, engines)
            rig.expect(tokenizer="exact")
            yield rig


@pytest.fixture
def rig(shared_rig):
    shared_rig.begin()
    yield shared_rig
    shared_rig.end()


@pytest.fixture(scope="package")
def unreliable_engines():
    with simulated_engine() as server, UnreliableEngines(server.url) as engines:
        yield engines


@pytest.fixture(scope="package")
def unreliable(unreliable_engines, tmp_path_factory):
    """Two Routers in front of two engines that fail on cue."""
    args = {
        "engine": {"backend": "external", "urls": unreliable_engines.urls},
        "state_dir": str(tmp_path_factory.mktemp("state")),
    }
    with in_process(args, routers=2, engines=2) as app:
        yield app
