"""An application with a real batch worker, in front of scripted engines."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.batches.tenants import KEYS, client_of
from tests.harness import simulated_engine
from tests.harness.in_process import in_process
from tests.router.rig import SLOTS
from tests.router.scripted_engine import MODEL, ScriptedEngines


@pytest.fixture(scope="module")
def engines():
    with ScriptedEngines() as engines:
        yield engines


@pytest.fixture(scope="module")
def app(engines, tmp_path_factory):
    with ExitStack() as stack:
        other = stack.enter_context(simulated_engine("--served-model-name", "other"))
        models = [
            {"model": MODEL, "urls": engines.urls, "vllm_args": {"max-num-seqs": SLOTS}},
            {"model": "other", "urls": [other.url]},
        ]
        limits = {"limited": {"open_requests": 4, "models": [MODEL]}}
        args = {
            "models": [model | {"backend": "external"} for model in models],
            "access": {"keys": KEYS, "tenant_limits": limits},
            "state_dir": str(tmp_path_factory.mktemp("state")),
        }
        app = stack.enter_context(in_process(args, routers=2, engines=3))
        app.api_key, app.headers = "key-0", {"Authorization": "Bearer key-0"}
        app.stored = Path(args["state_dir"], "batches")
        assert app.manager.batches.process is None
        yield app


@pytest.fixture
def client(app, engines):
    engines.calls.clear()
    engines.released.clear()
    return client_of(app, "alpha")
