"""New settings for a sole managed engine: a real supervisor and server, with no Ray."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ewsjf_ray.engines.supervisor import Supervisor
from ewsjf_ray.queue_manager.manager import Manager
from tests.engines.faulty_server import restart_manager
from tests.engines.replicas import complete, is_whole
from tests.harness import wait_until
from tests.harness.in_process import in_process
from tests.harness.processes import HOST

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_polls")]


def handle_to(engine):
    """As much of a Serve handle as discovery uses."""

    async def results_async(**_):
        return [engine]

    return SimpleNamespace(broadcast=lambda _: SimpleNamespace(results_async=results_async))


@pytest.fixture
def app(tmp_path):
    with in_process({"engine": {"backend": "simulated"}, "state_dir": str(tmp_path)}) as app:

        async def start_replica():
            supervisor = Supervisor(app.settings.engine)
            return supervisor, await supervisor.start("replica", HOST)

        supervisor, engine = app.run(start_replica())
        handles = {"": {"": handle_to(engine)}}

        async def start_manager():
            manager = Manager(app.settings, handles)
            await manager.start(HOST)
            app.manager = manager

        app.start_manager = start_manager
        restart_manager(app)
        wait_until(app.engine_ids)
        yield app
        app.run(supervisor.drain_and_stop())


def test_calls_wait_through_a_restart_a_rollback_and_a_new_manager(app):
    def configure(**engine):
        app.run(app.routers[0].configure({"engine": engine}))

    def state():
        status = app.status()
        return [engine["state"] for engine in status["engines"] + status["engines_down"]]

    stream = complete(app, 100, stream=True)
    configure(vllm_args={"max-num-seqs": 5})
    wait_until(lambda: state() == ["draining"])
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(complete, app, 2)
        assert is_whole(stream, 100)
        assert stream.headers["x-ewsjf-engine"] == "replica"
        assert waiting.result().headers["x-ewsjf-engine"] == "replica.2"
    wait_until(lambda: app.status()["rollout"] is None)
    assert app.status()["engines"][0]["max_num_seqs"] == 5

    configure(env={"PYTHONHOME": "/nowhere"})
    wait_until(lambda: state() == ["down"], every=0.02)
    restart_manager(app)
    assert complete(app, 2).ok
    rollout = wait_until(lambda: app.status()["rollout"])
    assert (rollout["state"], app.status()["engines"][0]["max_num_seqs"]) == ("rolled_back", 5)
    assert "failed to start" in rollout["cause"]

    configure(vllm_args={"tensor-parallel-size": 2})
    wait_until(lambda: app.status()["rollout"]["state"] == "refused")
