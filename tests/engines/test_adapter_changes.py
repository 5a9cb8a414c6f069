"""LoRA adapters that change while engines are away, slow or unwilling."""

import errno
from concurrent.futures import ThreadPoolExecutor

import pytest

from ewsjf_ray.queue_manager.pool.adapters import LOAD, UNLOAD
from ewsjf_ray.state_dir import Folder
from tests.engines.faulty_server import ADMIN, becomes, call, serving
from tests.harness import wait_until

pytestmark = pytest.mark.usefixtures("quick_polls")


def load(app, path, name="sql", **more):
    return app.post(LOAD, json={"lora_name": name, "lora_path": path} | more, headers=ADMIN)


def is_listed(app, name):
    return name in [entry["id"] for entry in app.get("/v1/models").json()["data"]]


def test_every_engine_has_one_version_or_none(tmp_path):
    with serving(tmp_path, {}, {}) as (app, one, two):
        assert load(app, "/v1").ok
        two.refuses_adapters = True
        assert load(app, "/v2", load_inplace=True).status_code == 400
        assert one.adapters == two.adapters == {"sql": "/v1"}

        # New files at the old path leave nothing to go back to.
        assert load(app, "/v1", load_inplace=True).status_code == 400
        assert (one.adapters, two.adapters) == ({"sql": "/v1"}, {})

        two.refuses_adapters, two.adapters["sql"] = False, "/v1"
        two.stop()
        becomes(app, two, "down")
        assert load(app, "/v3", load_inplace=True).ok
        two.start()
        becomes(app, two, "ready")
        assert one.adapters == two.adapters == {"sql": "/v3"}


def test_calls_that_wait_for_an_unloaded_adapter_finish(tmp_path):
    with (
        serving(tmp_path, {}, vllm_args={"max-num-seqs": 1}) as (app, server),
        ThreadPoolExecutor() as pool,
    ):
        assert load(app, "/v1").ok
        wait_until(lambda: is_listed(app, "sql"))
        server.frozen = True
        calls = [pool.submit(call, app, model="sql") for _ in range(3)]
        wait_until(lambda: app.status()["waiting"] == 2)
        assert app.post(UNLOAD, json={"lora_name": "sql"}, headers=ADMIN).ok
        wait_until(lambda: not is_listed(app, "sql"))
        assert call(app, model="sql").status_code == 404
        server.frozen = False
        assert [each.result().status_code for each in calls] == [200] * 3
        wait_until(lambda: not server.adapters)


def test_calls_follow_an_adapter_that_one_engine_has_and_get_503_while_that_is_down(tmp_path):
    with serving(tmp_path, {"adapters": {"own": "/own"}}, {}) as (app, holder, _):
        body = {"model": "own", "prompt": "Hi"}
        assert {app.post("/tokenize", json=body).status_code for _ in range(12)} == {200}
        holder.stop()
        becomes(app, holder, "down")
        assert call(app, model="own").status_code == 503
        assert call(app, model="never").status_code == 404


def test_a_slow_load_holds_up_nothing_else(tmp_path):
    with (
        serving(tmp_path, {"slow_adapters": {"slow"}}, {}) as (app, slow, away),
        ThreadPoolExecutor() as pool,
    ):
        away.stop()
        becomes(app, away, "down")
        loading = pool.submit(load, app, "/slow", "slow")
        assert load(app, "/v1").ok
        away.start()
        becomes(app, away, "ready")
        slow.slow_adapters.clear()
        assert loading.result().ok
        assert away.adapters == {"sql": "/v1", "slow": "/slow"}


def test_a_load_that_cannot_be_stored_is_refused_and_spoils_no_other(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with serving(tmp_path, {}) as (app, server):
        assert load(app, "/\ud800").status_code == 400
        with monkeypatch.context() as disk:
            disk.setattr(Folder, "write", full)
            assert load(app, "/v1").headers["x-ewsjf-reason"] == "state_unwritable"
        assert not server.adapters
        assert load(app, "/v1").ok
